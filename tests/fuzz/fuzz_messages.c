/* A fuzz target for messages from a member, through peer_receive() on running cores.
 *
 * Three simulated peers work, and one crashes and catches up. The input is a list of edits to their traffic,
 * so it reaches deep states and needs to know no message's layout. Each edit is five bytes and then a run of
 * bytes. The five say how many messages to let pass (two bytes), what to do, where, and the length of the
 * run. One edit turns a message into any other kind, so a new kind is reached even if these peers never send
 * it. */
#include "core/proto/message.h"
#include "sim/cluster.h"
#include "sim/future.h"
#include "target.h"

#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define PEERS 3
#define ROUNDS 12
#define ROUND_TIME MILLISECONDS(500)
/* The most messages between two edits. It is about all that the peers send for one input. */
#define GAP_MAX 1024
#define RUN_MAX 32
#define FORGERY_MAX 512 /* The largest forged message, in bytes. */

static_assert(MESSAGE_KINDS <= 128, "forged() takes a kind for one byte");

enum edit {
	EDIT_OVERWRITE,
	EDIT_INSERT,
	EDIT_WIDEN,
	EDIT_DELETE,
	EDIT_ADD,
	EDIT_END,
	EDIT_REPEAT,
	EDIT_FORGE,
	EDITS
};

struct script {
	struct slice rest;
	unsigned gap;
	struct buffer *earlier; /* The last message that was edited, as it was sent. */
};

static void read_gap(struct script *script)
{
	unsigned low = take_byte(&script->rest);

	script->gap = (low + 256U * take_byte(&script->rest)) % GAP_MAX;
}

static struct buffer *splice_in(struct slice message, size_t at, size_t removed, struct slice added)
{
	struct slice head = take_bytes(&message, at);

	take_bytes(&message, removed);
	struct buffer *out = buffer_new(head.size + added.size + message.size);

	memcpy(mempcpy(mempcpy(out->data, head.data, head.size), added.data, added.size), message.data,
	       message.size);
	return out;
}

/* Returns the start of the message under another kind, then the run, then as many zeros as that kind
 * needs. */
static struct buffer *forged(struct slice start, uint8_t kind, struct slice run)
{
	uint8_t draft[FORGERY_MAX] = {0};
	struct message message;
	size_t size = 1;

	memcpy(mempcpy(draft, start.data, start.size), run.data, run.size);
	draft[0] = kind % MESSAGE_KINDS;
	while (size < sizeof(draft) && !message_decode(slice_of(draft, size), &message))
		size++;
	return buffer_of(slice_of(draft, size));
}

static struct buffer *edited(struct script *script, struct slice message)
{
	enum edit edit = take_byte(&script->rest) % EDITS;
	size_t at = take_byte(&script->rest) % GREATER(message.size, 1);
	uint8_t number = take_byte(&script->rest);

	switch (edit) {
	case EDIT_DELETE:
		return splice_in(message, at, number, slice_of("", 0));
	case EDIT_ADD:
		number += message.size ? message.data[at] : 0;
		return splice_in(message, at, 1, slice_of(&number, 1));
	case EDIT_REPEAT:
		return buffer_of(script->earlier ? buffer_slice(script->earlier) : message);
	default:
		break;
	}
	struct slice run = take_bytes(&script->rest, number % RUN_MAX);

	if (edit == EDIT_FORGE)
		return forged(slice_of(message.data, at), take_byte(&script->rest), run);
	return splice_in(message, at,
			 edit == EDIT_OVERWRITE ? run.size
			 : edit == EDIT_END     ? message.size
						: edit == EDIT_WIDEN,
			 run);
}

static struct buffer *garble(struct cluster *cluster, struct buffer *message)
{
	struct script *script = cluster->user;

	if (script->rest.size == 0 || script->gap-- > 0)
		return message;
	struct buffer *wrong = edited(script, buffer_slice(message));

	buffer_unref(script->earlier);
	script->earlier = message;
	read_gap(script);
	return wrong;
}

static file_id id_of(struct node *node, const char *name)
{
	struct entry entry;

	return replica_lookup(peer_replica(node->peer), TOP_DIRECTORY, slice_of_text(name), &entry)
		       ? TOP_DIRECTORY
		       : entry.file;
}

static void work(struct node *node, size_t step)
{
	struct slice text = slice_of_text("some text"), a = slice_of_text("a"), b = slice_of_text("b");
	file_id file = id_of(node, "a"), directory = id_of(node, "b");
	const struct change *changes[] = {
		&(struct change){.kind = CHANGE_CREATE, .file = TOP_DIRECTORY, .name = a, .mode = S_IFREG},
		&(struct change){.kind = CHANGE_CREATE, .file = TOP_DIRECTORY, .name = b, .mode = S_IFDIR},
		&(struct change){.kind = CHANGE_WRITE, .file = file, .offset = step, .data = text},
		&(struct change){
			.kind = CHANGE_SET, .file = file, .xattrs = {{slice_of_text("user.a"), text}}},
		&(struct change){
			.kind = CHANGE_LOCK, .file = file, .lock = {.type = LOCK_SHARED, .last = step}},
		&(struct change){.kind = CHANGE_LINK, .file = directory, .name = a, .child = file},
		&(struct change){.kind = CHANGE_ALLOCATE,
				 .file = file,
				 .offset = 2,
				 .length = 3,
				 .flags = ALLOCATE_KEEP_SIZE},
		&(struct change){.kind = CHANGE_RENAME,
				 .file = directory,
				 .name = b,
				 .from = directory,
				 .from_name = a},
		&(struct change){.kind = CHANGE_SET, .file = file, .flags = SET_SIZE, .length = 5},
		&(struct change){.kind = CHANGE_UNLINK, .file = directory, .name = b},
	};
	struct file_status status;
	uint8_t bytes[200];

	peer_change(node->peer, changes[step % COUNT(changes)], detached_call());
	peer_fsync(node->peer, file, detached_call());
	peer_wait(node->peer, file, step % 2 ? WAIT_FILE : WAIT_EVERYWHERE, detached_call());
	status_of_file(node->peer, file, &status);
	replica_read(peer_replica(node->peer), file, 0, sizeof(bytes), bytes);
	free(replica_path(peer_replica(node->peer), file));
	node_schedule_run(node);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct script script = {.rest = slice_of(data, size)};
	struct cluster *cluster = cluster_found(1, (struct policy){.shadows = 2}, false);
	struct node *victim = &cluster->nodes[take_byte(&script.rest) % PEERS];

	while (cluster->count < PEERS)
		if (!cluster_join(cluster, cluster->nodes, ROLE_MIRROR))
			abort();
	read_gap(&script);
	cluster->user = &script;
	cluster->intercept = garble;
	for (size_t round = 0; round < ROUNDS; round++) {
		if (round == ROUNDS / 4)
			node_crash(victim, true);
		if (round == 3 * ROUNDS / 4) {
			/* After a restart the others have no records in memory, and must supply state. */
			struct node *other = &cluster->nodes[(victim->index + 1) % PEERS];

			node_crash(other, false);
			node_start(other);
			node_start(victim);
		}
		for (size_t i = 0; i < PEERS; i++)
			if (cluster->nodes[i].peer && peer_readable(cluster->nodes[i].peer))
				work(&cluster->nodes[i], round * PEERS + i);
		cluster_run_for(cluster, ROUND_TIME);
	}
	cluster_free(cluster);
	buffer_unref(script.earlier);
	return 0;
}

/* Publishes heads and keepalives, and works out staleness from those of other peers. */
#include "core/stream/freshness.h"

#include "core/stream/stream.h"

#define LISTED_FILES_MAX 64      /* With one head. */
#define LISTED_FILES_TOTAL 16384 /* For all streams, since one heartbeat may carry all their heads. */
#define SCANNED_RECORDS_MAX 512
#define KEEPALIVE_KEY 0 /* The gossip key of a head is the id of its stream. */

struct keepalive {
	struct view_version view;
	bool root_ready;
};

static void wire_keepalive(struct wire *wire, struct keepalive *keepalive)
{
	wire_u32(wire, &keepalive->view.generation);
	wire_u64(wire, &keepalive->view.index);
	wire_bool(wire, &keepalive->root_ready);
}

/* A gossiped head is a position and a run of these, with the latest changes first. The last has no file, and
 * says that all files changed after the position `version` have been listed. */
struct file_version {
	file_id file;
	uint64_t version;
};

static void wire_file_version(struct wire *wire, struct file_version *changed)
{
	wire_u64(wire, &changed->file);
	wire_u64(wire, &changed->version);
}

static bool list_file(file_id file, uint64_t version, file_id *listed, size_t *count, size_t most,
		      struct wire *list)
{
	for (size_t i = 0; i < *count; i++)
		if (listed[i] == file)
			return true;
	if (*count == most)
		return false;
	listed[(*count)++] = file;
	wire_file_version(list, &(struct file_version){file, version});
	return true;
}

static void list_changed_files(const struct record_log *log, size_t most, struct wire *list)
{
	uint64_t index = log->end;
	file_id listed[LISTED_FILES_MAX];
	size_t count = 0;

	for (; index > log->first && log->end - index < SCANNED_RECORDS_MAX; index--) {
		const struct log_entry *entry = log_at(log, index - 1);

		if ((entry->file && !list_file(entry->file, entry->version, listed, &count, most, list)) ||
		    (entry->other_file &&
		     !list_file(entry->other_file, entry->other_version, listed, &count, most, list)))
			break;
	}
	wire_file_version(list, &(struct file_version){0, log_before(log, index)});
}

static void publish(struct streams *streams, uint32_t key, struct wire *value)
{
	gossip_publish(streams->gossip, streams->session->id, key, buffer_slice(value->out),
		       streams->env->now);
	buffer_unref(wire_finish(value));
}

void freshness_publish(struct streams *streams)
{
	struct wire wire;

	if (!streams->session->id || !streams->env->role->gossips)
		return;
	EACH_LIVE_STREAM (streams, stream) {
		if (!root_active(stream) || stream->root_state->published_head == stream->applied)
			continue;
		stream->root_state->published_head = stream->applied;
		wire = wire_writer();
		wire_position(&wire, &stream->applied);
		list_changed_files(&stream->log,
				   LESSER(LISTED_FILES_MAX, LISTED_FILES_TOTAL / streams->env->live_streams),
				   &wire);
		publish(streams, stream->id, &wire);
	}
	wire = wire_writer();
	wire_keepalive(&wire, &(struct keepalive){view_version_of(streams->env->view),
						  roots_all_unchallenged(streams)});
	publish(streams, KEEPALIVE_KEY, &wire);
}

void freshness_update(struct stream *stream)
{
	struct freshness *freshness = &stream->freshness;

	if (root_unchallenged(stream)) {
		freshness->at = stream->env->now;
	} else if (stream->applied >= freshness->newest.head) {
		freshness->at = GREATER(freshness->at, freshness->newest.asked);
	} else if (stream->applied >= freshness->oldest.head) {
		freshness->at = GREATER(freshness->at, freshness->oldest.asked);
		freshness->oldest = freshness->newest;
	}
}

static void learn_head(struct stream *stream, struct buffer *value, usec published)
{
	struct freshness *freshness = &stream->freshness;
	struct wire wire = wire_reader(buffer_slice(value));
	position head;

	wire_position(&wire, &head);
	if (epoch_of(head) != stream->epoch || published < stream->env->started)
		return;
	freshness_update(stream);
	freshness->newest.asked = GREATER(freshness->newest.asked, published);
	freshness->newest.head = head;
	buffer_ref(value);
	buffer_unref(freshness->head_versions);
	freshness->head_versions = value;
	freshness_update(stream);
}

void freshness_learn(struct streams *streams, peer_id origin)
{
	const struct gossip_origin *known = &streams->gossip->origins[origin - 1];
	const struct gossip_item *latest = gossip_find(streams->gossip, origin, KEEPALIVE_KEY);
	struct wire wire = wire_reader(latest ? buffer_slice(latest->value) : slice_of_text(""));
	struct keepalive keepalive;

	wire_keepalive(&wire, &keepalive);
	/* If the origin has a later view than this peer, it may no longer be the root that this peer takes it
	 * for. */
	if (!keepalive.root_ready ||
	    !view_version_reaches(view_version_of(streams->env->view), keepalive.view))
		return;
	for (uint32_t i = 0; i < known->item_count; i++) {
		struct stream *stream = streams_get(streams, known->items[i].key);

		if (stream && stream->config->root == origin)
			learn_head(stream, known->items[i].value, known->published);
	}
}

bool freshness_newest_version(const struct stream *stream, file_id file, uint64_t *version)
{
	const struct freshness *freshness = &stream->freshness;
	struct file_version changed = {.file = file};
	position head;

	*version = 0;
	if (stream->root_state || stream->applied >= freshness->newest.head)
		return true;
	struct wire list = wire_reader(buffer_slice(freshness->head_versions));

	wire_position(&list, &head);
	while (list.rest.size) {
		wire_file_version(&list, &changed);
		if (changed.file == file)
			*version = changed.version;
	}
	return changed.file == 0 && changed.version <= stream->applied;
}

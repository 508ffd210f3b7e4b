#include "core/peer/peer_state.h"
#include "sim/faults/trial.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

#define DEPTH_MOST 4

struct place_in_tree {
	file_id directory, file; /* The file is 0 if the name is free. */
	char name;
	uint32_t type;
	bool unknown; /* An edge must ask whether it is. */
};

static struct place_in_tree wander(struct client *client)
{
	struct random *random = client->trial->random;
	struct place_in_tree at = {.directory = TOP_DIRECTORY};
	struct entry entry;

	for (int depth = 0;; depth++) {
		at.name = NAMES[random_below(random, strlen(NAMES))];
		int error = replica_lookup(peer_replica(client->node->peer), at.directory,
					   slice_of(&at.name, 1), &entry);

		at.unknown = error == -ENOMEDIUM;
		if (error)
			return at;
		watch_file(client->trial, client->node, entry.file);
		if (!S_ISDIR(entry.type) || depth == DEPTH_MOST || random_percent(random, 25)) {
			at.file = entry.file;
			at.type = entry.type;
			return at;
		}
		at.directory = entry.file;
	}
}

static void expect_no_trouble(const struct client *client, int result)
{
	const struct trial *trial = client->trial;

	/* A partial peer cannot give a new root the writes that reached it hollow, so they may be lost. */
	bool lost = client->node->peer && peer_losses(client->node->peer) && trial->partial_percent;

	if (trial->weather != WEATHER_STORM && (result == -EIO || result == -EROFS) && !client->cancelled &&
	    !lost && trial->dossiers[client->node->index].disturbed < client->asked - SECONDS(15))
		trial_fail(trial, "operation %u on %s, which no fault has touched, failed with %s",
			   client->operation, client->node->profile.name, strerrorname_np(-result));
}

static void advance_counter(struct client *client, int result)
{
	struct inode inode;

	if (client->counter == COUNTER_LOCKING) {
		/* Its size is the count, so two writers with one lock would write the same byte. */
		if (result == 0 &&
		    replica_stat(peer_replica(client->node->peer), client->trial->counter, &inode) == 0)
			client->count = inode.size;
		client->counter = result == 0 ? COUNTER_WRITING : COUNTER_UNLOCKING;
	} else {
		client->counter = client->counter == COUNTER_WRITING ? COUNTER_UNLOCKING : COUNTER_IDLE;
	}
}

static void changed(struct call *call, int result)
{
	struct client *client = CONTAINER_OF(call, struct client, call);
	struct operation *operation = &client->trial->operations[client->operation];
	struct node *node = client->node;

	cluster_trace(node->cluster, "%s: operation %u: %s", node->profile.name, client->operation,
		      result ? strerrorname_np(-result) : "done");
	operation->result = result;
	operation->created = call->file;
	operation->losses = node->peer ? peer_losses(node->peer) : 0;
	operation->ended = ++client->trial->endings;
	expect_no_trouble(client, result);
	if (client->counter != COUNTER_IDLE)
		advance_counter(client, result);
	workload_schedule(client);
}

static void synced(struct call *call, int result)
{
	struct client *client = CONTAINER_OF(call, struct client, call);
	struct trial *trial = client->trial;
	struct node *node = client->node;

	cluster_trace(node->cluster, "%s: fsync: %s", node->profile.name,
		      result ? strerrorname_np(-result) : "done");
	expect_no_trouble(client, result);
	for (uint32_t i = 1; i <= trial->operation_count && result == 0; i++) {
		struct operation *operation = &trial->operations[i];

		/* A failover may lose a lock's record with no harm, as its holder renews it. */
		if (operation->change.kind == CHANGE_LOCK || operation->node != node ||
		    operation->result != 0 || operation->start != node->starts || operation->synced ||
		    operation->ended > client->endings || operation->losses != peer_losses(node->peer))
			continue;
		operation->synced = true;
		if (operation->deed)
			watch_durable(trial, trial->deeds[operation->deed - 1].stamp);
	}
	if (result == 0) {
		struct buffer *file = buffer_of(slice_of(&client->synced_file, sizeof(file_id)));

		buffer_unref(table_swap(&trial->synced_files, file, file));
		buffer_unref(file);
		trial->coverage->fsyncs++;
	}
	workload_schedule(client);
}

static void submit(struct client *client, struct operation draft)
{
	struct trial *trial = client->trial;
	struct node *node = client->node;
	struct operation *operation = &trial->operations[client->operation = ++trial->operation_count];
	struct change *change = &operation->change;

	*operation = draft;
	operation->node = node;
	operation->start = node->starts;
	operation->result = PENDING;
	EACH_STREAM (&node->peer->streams, stream)
		vector_set(&operation->seen, stream->id, stream->applied);
	change->label = client->operation;
	change->name = slice_of_text(operation->name);
	change->from_name = slice_of_text(operation->from_name);
	if (operation->data && change->kind == CHANGE_SET)
		change->xattrs[0].value = buffer_slice(operation->data);
	else if (operation->data)
		change->data = buffer_slice(operation->data);
	cluster_trace(node->cluster, "%s: operation %u: kind %u, file %llx '%s', from %llx '%s'",
		      node->profile.name, client->operation, change->kind, (unsigned long long)change->file,
		      operation->name, (unsigned long long)change->from, operation->from_name);
	trial->coverage->operations++;
	client->call.done = changed;
	peer_change(node->peer, change, &client->call);
}

static struct buffer *noise(struct random *random, size_t most)
{
	struct buffer *bytes = buffer_new(1 + random_below(random, most));
	uint64_t word = random_next(random);

	for (size_t i = 0; i < bytes->size; i++)
		bytes->data[i] = (uint8_t)((word >> (i % 8 * 8)) + i / 8) | 1;
	return bytes;
}

static struct operation draft_creation(struct random *random, struct place_in_tree at)
{
	static const uint32_t types[] = {S_IFREG, S_IFREG, S_IFREG, S_IFDIR, S_IFDIR, S_IFLNK};
	uint32_t type = types[random_below(random, COUNT(types))];

	return (struct operation){
		.change = {.kind = CHANGE_CREATE, .file = at.directory, .mode = type | 0644},
		.name = {at.name},
		.data = S_ISLNK(type) ? noise(random, 40) : NULL};
}

static struct operation draft_naming(struct client *client, struct place_in_tree at)
{
	static const uint32_t manners[] = {0, 0, RENAME_IF_FREE, RENAME_SWAP};
	struct random *random = client->trial->random;
	struct place_in_tree to = wander(client);
	struct operation draft = {.change.file = to.directory, .name = {to.name}};

	if (random_percent(random, 30)) {
		draft.change = (struct change){.kind = S_ISDIR(at.type) ? CHANGE_RMDIR : CHANGE_UNLINK,
					       .file = at.directory};
		draft.name[0] = at.name;
	} else if (!S_ISDIR(at.type) && random_percent(random, 25)) {
		draft.change.kind = CHANGE_LINK;
		draft.change.child = at.file;
	} else {
		draft.change.kind = CHANGE_RENAME;
		draft.change.flags = manners[random_below(random, COUNT(manners))];
		draft.change.from = at.directory;
		draft.from_name[0] = at.name;
	}
	return draft;
}

static struct operation draft_edit(struct trial *trial, file_id file)
{
	struct random *random = trial->random;
	size_t most = random_percent(random, 10) ? trial->largest_write : SMALL_WRITE;
	struct operation draft = {.change = {.kind = CHANGE_WRITE, .file = file}};
	struct change *change = &draft.change;

	change->offset = random_below(random, 4 * most);
	if (random_percent(random, 80)) {
		change->flags = random_percent(random, 50) ? WRITE_AT_END : 0;
		draft.data = noise(random, most);
	} else {
		change->kind = random_percent(random, 50) ? CHANGE_SET : CHANGE_ALLOCATE;
		change->flags = change->kind == CHANGE_SET ? SET_SIZE : ALLOCATE_ZERO;
		change->length = 1 + random_below(random, 2 * most);
	}
	return draft;
}

static struct operation draft_attributes(struct trial *trial, file_id file)
{
	struct random *random = trial->random;
	struct operation draft = {.change = {.kind = CHANGE_SET, .flags = SET_MODE, .file = file}};
	struct xattr_change *xattr = &draft.change.xattrs[0];

	draft.change.mode = (uint32_t)random_below(random, 01000);
	xattr->name = slice_of_text(random_percent(random, 50) ? "user.one" : "user.two");
	xattr->remove = random_percent(random, 30);
	if (!trial->policies || random_percent(random, 60)) {
		draft.data = noise(random, 30);
	} else if (random_percent(random, 30)) {
		bool density = random_percent(random, 30);

		xattr->name = slice_of_text(density ? POLICY_PREFIX "density" : POLICY_PREFIX "lifetime");
		draft.data = buffer_of(slice_of_text(density ? "0.5" : "mount"));
	} else if (random_percent(random, 50)) {
		xattr->name = slice_of_text(POLICY_PREFIX "root");
		draft.data = buffer_of(slice_of_text(
			trial->cluster->nodes[random_below(random, trial->cluster->count)].profile.name));
	} else {
		xattr->name = slice_of_text(POLICY_PREFIX "window");
		draft.data = buffer_of(slice_of_text("2"));
	}
	return draft;
}

static uint64_t owner_of(const struct client *client)
{
	return (uint64_t)(client - client->trial->dossiers[client->node->index].clients);
}

static enum lock_status standing_in(const struct client *client, enum lock_space space)
{
	return peer_lock_status(client->node->peer, client->trial->counter, space, owner_of(client));
}

static enum lock_status guard_counter(struct call *call)
{
	return standing_in(CONTAINER_OF(call, struct client, call), LOCK_SPACE_FCNTL);
}

static enum lock_status guard_uncontested(struct call *call)
{
	return standing_in(CONTAINER_OF(call, struct client, call), LOCK_SPACE_FLOCK);
}

static struct operation draft_lock(const struct client *client, enum lock_space space, enum lock_type type)
{
	return (struct operation){.change = {.kind = CHANGE_LOCK,
					     .file = client->trial->counter,
					     .lock = {.type = type,
						      .space = space,
						      .last = UINT64_MAX,
						      .owner = owner_of(client)}}};
}

static void work_on_counter(struct client *client)
{
	struct operation draft = draft_lock(client, LOCK_SPACE_FCNTL, LOCK_NONE);

	if (client->counter == COUNTER_LOCKING) {
		draft.change.lock.type = LOCK_EXCLUSIVE;
		draft.change.flags = LOCK_WAIT;
	} else if (client->counter == COUNTER_UNLOCKING) {
		client->call.timeout = NEVER;
	} else {
		draft = (struct operation){.change = {.kind = CHANGE_WRITE,
						      .file = client->trial->counter,
						      .offset = client->count},
					   .data = noise(client->trial->random, 1),
					   .counts = true};
		client->call.guard = guard_counter;
	}
	submit(client, draft);
}

/* The first client of each node keeps a shared lock that nobody contests, and all its changes rely on it.
 * Returns whether it has had to take that lock or to give it up. */
static bool tend_uncontested_lock(struct client *client)
{
	struct trial *trial = client->trial;
	enum lock_status standing = standing_in(client, LOCK_SPACE_FLOCK);
	struct inode inode;

	if (standing == LOCKS_LOST) {
		trial->operations[client->uncontested].lost = true;
		submit(client, draft_lock(client, LOCK_SPACE_FLOCK, LOCK_NONE));
		return true;
	}
	if (standing == LOCKS_NONE && owner_of(client) == 0 && random_percent(trial->random, 30) &&
	    replica_stat(peer_replica(client->node->peer), trial->counter, &inode) == 0) {
		struct operation draft = draft_lock(client, LOCK_SPACE_FLOCK, LOCK_SHARED);

		draft.must_last = peer_view(client->node->peer)->level >= LEVEL_2;
		client->uncontested = trial->operation_count + 1;
		submit(client, draft);
		return true;
	}
	return false;
}

static void work(struct client *client)
{
	struct trial *trial = client->trial;
	struct random *random = trial->random;
	struct place_in_tree at = wander(client);
	struct node *node = client->node;
	struct inode inode;

	client->call.guard = guard_uncontested;
	if (random_percent(random, 3))
		node->open_file = S_ISREG(at.type) ? at.file : 0;
	bool reads = node->read_only || (node->profile.role != ROLE_MIRROR && random_percent(random, 30));

	if (at.unknown && random_percent(random, 80)) {
		reader_look_up(client, at.directory,
			       (char)(random_percent(random, 20) ? *COUNTER_NAME : at.name));
	} else if (reads) {
		reader_visit(client, at.file ? at.file : at.directory);
	} else if (random_percent(random, 15)) {
		client->operation = 0;
		client->synced_file = at.file ? at.file : at.directory;
		client->endings = trial->endings;
		client->call.done = synced;
		peer_fsync(node->peer, client->synced_file, &client->call);
	} else if (random_percent(random, 6) &&
		   replica_stat(peer_replica(node->peer), trial->counter, &inode) == 0) {
		client->counter = COUNTER_LOCKING;
		work_on_counter(client);
	} else if (node->open_file && random_percent(random, trial->loyalty)) {
		submit(client, draft_edit(trial, node->open_file));
	} else if (!at.file) {
		submit(client, draft_creation(random, at));
	} else if (random_percent(random, 12)) {
		submit(client, draft_attributes(trial, at.file));
	} else {
		submit(client, S_ISREG(at.type) && random_percent(random, 70) ? draft_edit(trial, at.file)
									      : draft_naming(client, at));
	}
}

static void interrupt(void *context, uint64_t asked)
{
	struct client *client = context;

	if (!client->busy || client->asked != (usec)asked || !node_awake(client->node) ||
	    client->counter == COUNTER_UNLOCKING)
		return;
	client->cancelled = true;
	peer_cancel(client->node->peer, &client->call);
	node_schedule_run(client->node);
}

static void act(void *context, uint64_t unused)
{
	struct client *client = context;
	struct trial *trial = client->trial;
	struct node *node = client->node;
	struct clock *clock = &trial->cluster->clock;

	(void)unused;
	if (client->start != node->starts)
		client->counter = COUNTER_IDLE;
	client->start = node->starts;
	if (client->counter == COUNTER_IDLE &&
	    (!trial->working || trial->operation_count > OPERATIONS_MAX - 4 * NODES_MAX * CLIENTS_PER_NODE))
		return;
	if (!node_awake(node) || node->leaving || !peer_readable(node->peer)) {
		if (trial->working || node->peer)
			clock_schedule(clock, clock->now + MILLISECONDS(100), act, client, 0);
		return;
	}
	client->busy = true;
	client->cancelled = false;
	client->asked = clock->now;
	client->call = (struct call){0};
	if (random_percent(trial->random, 3))
		clock_schedule(clock, clock->now + random_between(trial->random, 0, trial->pause), interrupt,
			       client, (uint64_t)clock->now);
	if (client->counter != COUNTER_IDLE)
		work_on_counter(client);
	else if (!tend_uncontested_lock(client))
		work(client);
	node_schedule_run(node);
}

void workload_schedule(struct client *client)
{
	struct clock *clock = &client->trial->cluster->clock;
	bool hurry = client->counter != COUNTER_IDLE || random_percent(&clock->random, 60);
	usec longest = hurry ? MILLISECONDS(1) : client->trial->pause;

	if (client->counter == COUNTER_WRITING && client->trial->working &&
	    random_percent(&clock->random, 20))
		longest += client->trial->lock_time;
	client->busy = false;
	clock_schedule(clock, clock->now + random_between(&clock->random, 1, longest), act, client, 0);
}

void workload_start(struct trial *trial, struct node *node)
{
	for (size_t i = 0; i < CLIENTS_PER_NODE && node->profile.role != ROLE_WITNESS; i++) {
		struct client *client = &trial->dossiers[node->index].clients[i];

		*client = (struct client){.trial = trial, .node = node};
		workload_schedule(client);
	}
}

void workload_prepare(struct trial *trial)
{
	struct node *founder = &trial->cluster->nodes[0];
	struct operation *operation = &trial->operations[++trial->operation_count];
	struct future future;

	*operation = (struct operation){.change = {.kind = CHANGE_CREATE,
						   .label = trial->operation_count,
						   .file = TOP_DIRECTORY,
						   .name = slice_of_text(COUNTER_NAME),
						   .mode = S_IFREG | 0644},
					.node = founder};
	peer_change(founder->peer, &operation->change, future_begin(&future));
	operation->result = future_await(founder, &future);
	trial->counter = operation->created = future.call.file;
	peer_fsync(founder->peer, trial->counter, future_begin(&future));
	if (future_await(founder, &future) != 0 || operation->result != 0)
		trial_fail(trial, "a new volume cannot be written");
}

bool workload_idle(const struct trial *trial)
{
	for (size_t i = 0; i < trial->cluster->count; i++)
		for (size_t n = 0; n < CLIENTS_PER_NODE && trial->cluster->nodes[i].peer; n++)
			if (trial->dossiers[i].clients[n].busy ||
			    trial->dossiers[i].clients[n].counter != COUNTER_IDLE)
				return false;
	return true;
}

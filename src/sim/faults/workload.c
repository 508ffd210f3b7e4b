/* Implements the clients, each of which draws its next call when the last has returned. */
#include "sim/faults/workload.h"

#include "core/peer/peer_state.h"
#include "sim/faults/invariants.h"

#include "sim/faults/ordered_records.h"
#include "sim/faults/reader.h"
#include "sim/future.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

#define NESTING_MAX 4

struct picked_name {
	file_id directory, file; /* The file is 0 if the name is free. */
	char name;
	uint32_t type;
	bool unknown; /* An edge does not know yet whether the name is free, and must ask. */
};

static struct picked_name pick_name(struct client *client)
{
	struct random *random = client->run->random;
	struct picked_name at = {.directory = TOP_DIRECTORY};
	struct entry entry;

	for (int depth = 0;; depth++) {
		at.name = NAMES[random_below(random, strlen(NAMES))];
		int error = replica_lookup(peer_replica(client->node->peer), at.directory,
					   slice_of(&at.name, 1), &entry);

		at.unknown = error == -ENOMEDIUM;
		if (error)
			return at;
		invariants_check_file(client->run, client->node, entry.file);
		if (!S_ISDIR(entry.type) || depth == NESTING_MAX || random_percent(random, 25)) {
			at.file = entry.file;
			at.type = entry.type;
			return at;
		}
		at.directory = entry.file;
	}
}

static void check_error_has_cause(const struct client *client, int result)
{
	const struct fault_run *run = client->run;

	/* A partial peer cannot give a new root the writes that reached it as metadata only, so they may be
	 * lost. */
	bool lost = client->node->peer && peer_losses(client->node->peer) && run->partial_percent;

	if (run->fault_profile != FAULTS_ALL && (result == -EIO || result == -EROFS || result == -ENOSPC) &&
	    !client->cancelled && run->node_states[client->node->index].ailment == AILMENT_NONE && !lost &&
	    run->node_states[client->node->index].last_fault < client->asked - SECONDS(15))
		fault_run_fail(run, "operation %u on %s, which no fault has touched, failed with %s",
			       client->operation, client->node->profile.name, strerrorname_np(-result));
}

static void advance_counter(struct client *client, int result)
{
	struct inode inode;

	if (client->counter == COUNTER_LOCKING) {
		/* The file's size is the count, so two clients that both had the lock would write the same
		 * byte. */
		if (result == 0 &&
		    replica_stat(peer_replica(client->node->peer), client->run->counter, &inode) == 0)
			client->count = inode.size;
		client->counter = result == 0 ? COUNTER_WRITING : COUNTER_UNLOCKING;
	} else {
		client->counter = client->counter == COUNTER_WRITING ? COUNTER_UNLOCKING : COUNTER_IDLE;
	}
}

static void changed(struct call *call, int result)
{
	struct client *client = CONTAINER_OF(call, struct client, call);
	struct operation *operation = &client->run->operations[client->operation];
	struct node *node = client->node;

	cluster_trace(node->cluster, "%s: operation %u: %s", node->profile.name, client->operation,
		      result ? strerrorname_np(-result) : "done");
	client->run->coverage->refusals += result == -ENOSPC;
	operation->result = result;
	operation->created = call->file;
	operation->losses = node->peer ? peer_losses(node->peer) : 0;
	operation->completion = ++client->run->completions;
	check_error_has_cause(client, result);
	if (client->counter != COUNTER_IDLE)
		advance_counter(client, result);
	workload_schedule(client);
}

static void synced(struct call *call, int result)
{
	struct client *client = CONTAINER_OF(call, struct client, call);
	struct fault_run *run = client->run;
	struct node *node = client->node;

	cluster_trace(node->cluster, "%s: fsync: %s", node->profile.name,
		      result ? strerrorname_np(-result) : "done");
	check_error_has_cause(client, result);
	for (uint32_t i = 1; i <= run->operation_count && result == 0; i++) {
		struct operation *operation = &run->operations[i];

		/* A failover may lose a lock's record with no harm, as its holder renews it. */
		if (operation->change.kind == CHANGE_LOCK || operation->node != node ||
		    operation->result != 0 || operation->start != node->starts || operation->synced ||
		    operation->completion > client->completions ||
		    operation->losses != peer_losses(node->peer))
			continue;
		operation->synced = true;
		if (operation->record) {
			invariants_check_durable(run, run->records[operation->record - 1].stamp);
			invariants_check_own_disk(run, client, run->records[operation->record - 1].stamp);
		}
		run->coverage->min_copies_fsyncs += run->min_copies > 1;
	}
	if (result == 0) {
		struct buffer *file = buffer_of(slice_of(&client->synced_file, sizeof(file_id)));

		buffer_unref(table_swap(&run->synced_files, file, file));
		buffer_unref(file);
		run->coverage->fsyncs++;
	}
	workload_schedule(client);
}

static void submit(struct client *client, struct operation draft)
{
	struct fault_run *run = client->run;
	struct node *node = client->node;
	struct operation *operation = &run->operations[client->operation = ++run->operation_count];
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
	run->coverage->operations++;
	client->call.done = changed;
	peer_change(node->peer, change, &client->call);
}

static struct buffer *random_bytes(struct random *random, size_t most)
{
	struct buffer *bytes = buffer_new(1 + random_below(random, most));
	uint64_t word = random_next(random);

	for (size_t i = 0; i < bytes->size; i++)
		bytes->data[i] = (uint8_t)((word >> (i % 8 * 8)) + i / 8) | 1;
	return bytes;
}

static struct operation draft_creation(struct random *random, struct picked_name at)
{
	static const uint32_t types[] = {S_IFREG, S_IFREG, S_IFREG, S_IFDIR, S_IFDIR, S_IFLNK};
	uint32_t type = types[random_below(random, COUNT(types))];

	return (struct operation){
		.change = {.kind = CHANGE_CREATE, .file = at.directory, .mode = type | 0644},
		.name = {at.name},
		.data = S_ISLNK(type) ? random_bytes(random, 40) : NULL};
}

static struct operation draft_naming(struct client *client, struct picked_name at)
{
	static const uint32_t rename_flags[] = {0, 0, RENAME_IF_FREE, RENAME_SWAP};
	struct random *random = client->run->random;
	struct picked_name to = pick_name(client);
	struct operation draft = {.change.file = to.directory, .name = {to.name}};

	if (client->run->clearing || random_percent(random, 30)) {
		draft.change = (struct change){.kind = S_ISDIR(at.type) ? CHANGE_RMDIR : CHANGE_UNLINK,
					       .file = at.directory};
		draft.name[0] = at.name;
	} else if (!S_ISDIR(at.type) && random_percent(random, 25)) {
		draft.change.kind = CHANGE_LINK;
		draft.change.child = at.file;
	} else {
		draft.change.kind = CHANGE_RENAME;
		draft.change.flags = rename_flags[random_below(random, COUNT(rename_flags))];
		draft.change.from = at.directory;
		draft.from_name[0] = at.name;
	}
	return draft;
}

static struct operation draft_edit(struct fault_run *run, file_id file)
{
	struct random *random = run->random;
	size_t most = random_percent(random, 10) ? run->largest_write : SMALL_WRITE;
	struct operation draft = {.change = {.kind = CHANGE_WRITE, .file = file}};
	struct change *change = &draft.change;

	change->offset = random_below(random, 4 * most);
	if (random_percent(random, 80)) {
		change->flags = random_percent(random, 50) ? WRITE_AT_END : 0;
		draft.data = random_bytes(random, most);
	} else {
		change->kind = random_percent(random, 50) ? CHANGE_SET : CHANGE_ALLOCATE;
		change->flags = change->kind == CHANGE_SET ? SET_SIZE : ALLOCATE_ZERO;
		change->length = 1 + random_below(random, 2 * most);
	}
	return draft;
}

static struct operation draft_attributes(struct fault_run *run, file_id file)
{
	struct random *random = run->random;
	struct operation draft = {.change = {.kind = CHANGE_SET, .flags = SET_MODE, .file = file}};
	struct xattr_change *xattr = &draft.change.xattrs[0];

	draft.change.mode = (uint32_t)random_below(random, 01000);
	xattr->name = slice_of_text(random_percent(random, 50) ? "user.one" : "user.two");
	xattr->remove = random_percent(random, 30);
	if (!run->sets_policies || random_percent(random, 60)) {
		draft.data = random_bytes(random, 30);
	} else if (random_percent(random, 30)) {
		bool density = random_percent(random, 30);

		xattr->name = slice_of_text(density ? POLICY_PREFIX "density" : POLICY_PREFIX "lifetime");
		draft.data = buffer_of(slice_of_text(density ? "0.5" : "mount"));
	} else if (random_percent(random, 50)) {
		xattr->name = slice_of_text(POLICY_PREFIX "root");
		draft.data = buffer_of(slice_of_text(
			run->cluster->nodes[random_below(random, run->cluster->count)].profile.name));
	} else {
		static const char *const names[] = {POLICY_PREFIX "window", POLICY_PREFIX "degree",
						    POLICY_PREFIX "shadows"};
		/* Only where peers churn are there many policies, and so many streams. */
		char digit = (char)(run->churns ? '1' + random_below(random, 3) : '2');

		xattr->name = slice_of_text(names[run->churns ? random_below(random, COUNT(names)) : 0]);
		draft.data = buffer_of(slice_of(&digit, 1));
	}
	return draft;
}

static uint64_t owner_of(const struct client *client)
{
	return (uint64_t)(client - client->run->node_states[client->node->index].clients);
}

static enum lock_status lock_status_in(const struct client *client, enum lock_space space)
{
	return peer_lock_status(client->node->peer, client->run->counter, space, owner_of(client));
}

static enum lock_status guard_counter(struct call *call)
{
	return lock_status_in(CONTAINER_OF(call, struct client, call), LOCK_SPACE_FCNTL);
}

static enum lock_status guard_uncontested(struct call *call)
{
	return lock_status_in(CONTAINER_OF(call, struct client, call), LOCK_SPACE_FLOCK);
}

static struct operation draft_lock(const struct client *client, enum lock_space space, enum lock_type type)
{
	return (struct operation){.change = {.kind = CHANGE_LOCK,
					     .file = client->run->counter,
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
						      .file = client->run->counter,
						      .offset = client->count},
					   .data = random_bytes(client->run->random, 1),
					   .writes_counter = true};
		client->call.guard = guard_counter;
	}
	submit(client, draft);
}

/* The first client of each node keeps a shared lock that nobody contests, and all its changes rely on it.
 * Returns whether the client has made a call to take that lock or to give it up. */
static bool maintain_uncontested_lock(struct client *client)
{
	struct fault_run *run = client->run;
	enum lock_status status = lock_status_in(client, LOCK_SPACE_FLOCK);
	struct inode inode;

	if (status == LOCKS_LOST) {
		run->operations[client->uncontested].lost = true;
		submit(client, draft_lock(client, LOCK_SPACE_FLOCK, LOCK_NONE));
		return true;
	}
	if (status == LOCKS_NONE && owner_of(client) == 0 && random_percent(run->random, 30) &&
	    replica_stat(peer_replica(client->node->peer), run->counter, &inode) == 0) {
		struct operation draft = draft_lock(client, LOCK_SPACE_FLOCK, LOCK_SHARED);

		draft.must_last = peer_view(client->node->peer)->level >= LEVEL_2;
		client->uncontested = run->operation_count + 1;
		submit(client, draft);
		return true;
	}
	return false;
}

static void start_random_operation(struct client *client)
{
	struct fault_run *run = client->run;
	struct random *random = run->random;
	struct picked_name at = pick_name(client);
	struct node *node = client->node;
	struct inode inode;

	client->call.guard = guard_uncontested;
	if (random_percent(random, 3))
		node->open_file = S_ISREG(at.type) ? at.file : 0;
	bool reads = node->read_only || run->node_states[node->index].never_writes ||
		     (node->profile.role != ROLE_MIRROR &&
		      random_percent(random, run->node_states[node->index].seldom_writes ? 98 : 30));

	if (at.unknown && random_percent(random, 80)) {
		reader_look_up(client, at.directory,
			       (char)(random_percent(random, 20) ? *COUNTER_NAME : at.name));
	} else if (reads) {
		reader_fetch_or_pin(client, at.file ? at.file : at.directory);
	} else if (random_percent(random, 15)) {
		client->operation = 0;
		client->synced_file = at.file ? at.file : at.directory;
		client->completions = run->completions;
		client->call.done = synced;
		peer_fsync(node->peer, client->synced_file, &client->call);
	} else if (random_percent(random, 6) &&
		   replica_stat(peer_replica(node->peer), run->counter, &inode) == 0) {
		client->counter = COUNTER_LOCKING;
		work_on_counter(client);
	} else if (run->clearing) {
		node->open_file = 0;
		submit(client, draft_naming(client, at));
	} else if (node->open_file && random_percent(random, run->open_file_percent)) {
		submit(client, draft_edit(run, node->open_file));
	} else if (!at.file) {
		submit(client, draft_creation(random, at));
	} else if (random_percent(random, 12)) {
		submit(client, draft_attributes(run, at.file));
	} else {
		submit(client, S_ISREG(at.type) && random_percent(random, 70) ? draft_edit(run, at.file)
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

static void client_step(void *context, uint64_t unused)
{
	struct client *client = context;
	struct fault_run *run = client->run;
	struct node *node = client->node;
	struct clock *clock = &run->cluster->clock;

	(void)unused;
	if (client->start != node->starts)
		client->counter = COUNTER_IDLE;
	client->start = node->starts;
	if (client->counter == COUNTER_IDLE &&
	    (!run->working || run->operation_count > OPERATIONS_MAX - 4 * NODES_MAX * CLIENTS_PER_NODE))
		return;
	if (!node_awake(node) || node->leaving || !peer_readable(node->peer)) {
		if (run->working || node->peer)
			clock_schedule(clock, clock->now + MILLISECONDS(100), client_step, client, 0);
		return;
	}
	client->busy = true;
	client->cancelled = false;
	client->asked = clock->now;
	client->call = (struct call){0};
	if (random_percent(run->random, 3))
		clock_schedule(clock, clock->now + random_between(run->random, 0, run->max_pause), interrupt,
			       client, (uint64_t)clock->now);
	if (client->counter != COUNTER_IDLE)
		work_on_counter(client);
	else if (!maintain_uncontested_lock(client))
		start_random_operation(client);
	node_schedule_run(node);
}

void workload_schedule(struct client *client)
{
	struct clock *clock = &client->run->cluster->clock;
	bool hurry = client->counter != COUNTER_IDLE || random_percent(&clock->random, 60);
	usec longest = hurry ? MILLISECONDS(1) : client->run->max_pause;

	if (client->counter == COUNTER_WRITING && client->run->working && random_percent(&clock->random, 20))
		longest += client->run->lock_time;

	client->busy = false;
	clock_schedule(clock, clock->now + random_between(&clock->random, 1, longest), client_step, client,
		       0);
}

void workload_start(struct fault_run *run, struct node *node)
{
	for (size_t i = 0; i < CLIENTS_PER_NODE && node->profile.role != ROLE_WITNESS; i++) {
		struct client *client = &run->node_states[node->index].clients[i];

		*client = (struct client){.run = run, .node = node};
		workload_schedule(client);
	}
}

void workload_prepare(struct fault_run *run)
{
	struct node *founder = &run->cluster->nodes[0];
	struct operation *operation = &run->operations[++run->operation_count];
	struct future future;

	*operation = (struct operation){.change = {.kind = CHANGE_CREATE,
						   .label = run->operation_count,
						   .file = TOP_DIRECTORY,
						   .name = slice_of_text(COUNTER_NAME),
						   .mode = S_IFREG | 0644},
					.node = founder};
	peer_change(founder->peer, &operation->change, future_begin(&future));
	operation->result = future_await(founder, &future);
	run->counter = operation->created = future.call.file;
	peer_fsync(founder->peer, run->counter, future_begin(&future));
	if (future_await(founder, &future) != 0 || operation->result != 0)
		fault_run_fail(run, "a new volume cannot be written");
}

bool workload_idle(const struct fault_run *run)
{
	for (size_t i = 0; i < run->cluster->count; i++)
		for (size_t n = 0; n < CLIENTS_PER_NODE && run->cluster->nodes[i].peer; n++)
			if (run->node_states[i].clients[n].busy ||
			    run->node_states[i].clients[n].counter != COUNTER_IDLE)
				return false;
	return true;
}

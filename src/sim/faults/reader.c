/* Implements the clients' fetches and pins, and the final read of the whole volume. */
#include "sim/faults/reader.h"

#include "core/peer/peer_state.h"
#include "core/replica/inodes.h"
#include "core/replica/xattrs.h"
#include "sim/faults/invariants.h"
#include "sim/faults/workload.h"
#include "sim/future.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

/* The content of a file that has lost its last name is kept only for programs that have it open. */
static bool was_removed(const struct client *client)
{
	struct replica *replica = peer_replica(client->node->peer);
	struct inode inode;

	return replica_stat(replica, client->fetched_file, &inode) == 0 && !inode.names &&
	       !replica_in_use(replica, inode.id);
}

static void fetched(struct call *call, int result)
{
	struct client *client = CONTAINER_OF(call, struct client, call);
	struct fault_run *run = client->run;
	const struct node_state *state = &run->node_states[client->node->index];

	cluster_trace(run->cluster, "%s: fetch: %s", client->node->profile.name,
		      result ? strerrorname_np(-result) : "done");
	if (result && result != -EINTR && !(result == -ENODATA && was_removed(client)) &&
	    (run->fault_profile == FAULTS_NONE ||
	     (run->fault_profile == FAULTS_LASTING && (!run->partial_percent || result == -ETIMEDOUT) &&
	      !state->ailment && state->last_fault < 0)))
		fault_run_fail(run, "a fetch on %s, which no fault has touched, failed with %s",
			       client->node->profile.name, strerrorname_np(-result));
	run->coverage->fetches += result == 0;
	workload_schedule(client);
}

static void pinned(struct call *call, int result)
{
	(void)result;
	workload_schedule(CONTAINER_OF(call, struct client, call));
}

void reader_look_up(struct client *client, file_id directory, char name)
{
	client->fetched_file = 0;
	client->call.done = fetched;
	peer_fetch_name(client->node->peer, directory, slice_of(&name, 1), &client->call);
}

void reader_fetch_or_pin(struct client *client, file_id file)
{
	struct random *random = client->run->random;
	struct peer *peer = client->node->peer;
	struct inode inode = {0};
	struct slice xattr;

	replica_stat(peer_replica(peer), file, &inode);
	client->fetched_file = file;
	client->call.done = fetched;
	if (random_percent(random, 6)) {
		client->call.done = pinned;
		peer_pin(peer, file, random_percent(random, 50), &client->call);
	} else if (xattr_first_missing(peer_replica(peer), file, &xattr) && random_percent(random, 50)) {
		peer_fetch_xattr(peer, file, xattr, &client->call);
	} else if (S_ISDIR(inode.mode)) {
		peer_fetch_entries(peer, file, UINT64_MAX, &client->call);
	} else if (random_percent(random, 10)) {
		peer_fetch_holes(peer, file, &client->call);
	} else {
		peer_fetch(peer, file, random_below(random, inode.size + 1),
			   1 + random_below(random, inode.size + 1), false, &client->call);
	}
}

static void describe_copies(struct cluster *cluster, file_id file)
{
	for (struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++)
		for (struct extent extent = {0};
		     node->peer && content_next(peer_replica(node->peer), file, extent.end, &extent);)
			cluster_trace(cluster, "%s %s %llu to %llu of " STAMP_FORMAT, node->profile.name,
				      extent_missing(&extent) ? "lacks" : "has",
				      (unsigned long long)extent.start, (unsigned long long)extent.end,
				      STAMP_PARTS(extent.stamp));
}

static void await_fetch(struct fault_run *run, struct node *node, file_id file, struct future *future)
{
	int result = future_await(node, future);

	if (result)
		describe_copies(run->cluster, file);
	if (result && !(run->disaster && result == -ENODATA))
		fault_run_fail(run, "in the end, %s cannot fetch file %llx: %s", node->profile.name,
			       (unsigned long long)file, strerrorname_np(-result));
	invariants_check_file(run, node, file);
}

static void read_xattrs(struct fault_run *run, struct node *node, file_id file)
{
	struct future future;

	for (struct slice name; xattr_first_missing(peer_replica(node->peer), file, &name);) {
		peer_fetch_xattr(node->peer, file, name, future_begin(&future));
		await_fetch(run, node, file, &future);
	}
}

static void read_below(struct fault_run *run, struct node *node, file_id directory)
{
	struct replica *replica = peer_replica(node->peer);
	struct entry entry = {0};
	struct future future;
	struct inode inode;

	peer_fetch_entries(node->peer, directory, UINT64_MAX, future_begin(&future));
	await_fetch(run, node, directory, &future);
	while (replica_next_entry(replica, directory, entry.cookie, &entry) &&
	       replica_stat(replica, entry.file, &inode) == 0) {
		read_xattrs(run, node, inode.id);
		if (S_ISDIR(inode.mode))
			read_below(run, node, inode.id);
		for (uint64_t at = 0; at < inode.size; at += CHUNK) {
			peer_fetch(node->peer, inode.id, at, CHUNK, false, future_begin(&future));
			await_fetch(run, node, inode.id, &future);
		}
	}
}

void reader_read_all(struct fault_run *run, struct node *node)
{
	read_xattrs(run, node, TOP_DIRECTORY);
	read_below(run, node, TOP_DIRECTORY);
}

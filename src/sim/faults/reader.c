#include "core/peer/peer_state.h"
#include "core/replica/xattrs.h"
#include "sim/faults/trial.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

static void fetched(struct call *call, int result)
{
	struct client *client = CONTAINER_OF(call, struct client, call);
	struct trial *trial = client->trial;

	cluster_trace(trial->cluster, "%s: fetch: %s", client->node->profile.name,
		      result ? strerrorname_np(-result) : "done");
	if (result && result != -EINTR && trial->weather == WEATHER_CALM)
		trial_fail(trial, "a fetch on %s failed with %s, though there was no fault",
			   client->node->profile.name, strerrorname_np(-result));
	trial->coverage->fetches += result == 0;
	workload_schedule(client);
}

static void pinned(struct call *call, int result)
{
	(void)result;
	workload_schedule(CONTAINER_OF(call, struct client, call));
}

void reader_look_up(struct client *client, file_id directory, char name)
{
	client->call.done = fetched;
	peer_fetch_name(client->node->peer, directory, slice_of(&name, 1), &client->call);
}

void reader_visit(struct client *client, file_id file)
{
	struct random *random = client->trial->random;
	struct peer *peer = client->node->peer;
	struct inode inode = {0};
	struct slice xattr;

	replica_stat(peer_replica(peer), file, &inode);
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

static void await_fetch(struct trial *trial, struct node *node, file_id file, struct future *future)
{
	int result = future_await(node, future);

	if (result)
		describe_copies(trial->cluster, file);
	if (result && !(trial->disaster && result == -ENODATA))
		trial_fail(trial, "in the end, %s cannot fetch file %llx: %s", node->profile.name,
			   (unsigned long long)file, strerrorname_np(-result));
	watch_file(trial, node, file);
}

static void read_xattrs(struct trial *trial, struct node *node, file_id file)
{
	struct future future;

	for (struct slice name; xattr_first_missing(peer_replica(node->peer), file, &name);) {
		peer_fetch_xattr(node->peer, file, name, future_begin(&future));
		await_fetch(trial, node, file, &future);
	}
}

static void read_below(struct trial *trial, struct node *node, file_id directory)
{
	struct replica *replica = peer_replica(node->peer);
	struct entry entry = {0};
	struct future future;
	struct inode inode;

	peer_fetch_entries(node->peer, directory, UINT64_MAX, future_begin(&future));
	await_fetch(trial, node, directory, &future);
	while (replica_next_entry(replica, directory, entry.cookie, &entry) &&
	       replica_stat(replica, entry.file, &inode) == 0) {
		read_xattrs(trial, node, inode.id);
		if (S_ISDIR(inode.mode))
			read_below(trial, node, inode.id);
		for (uint64_t at = 0; at < inode.size; at += CHUNK) {
			peer_fetch(node->peer, inode.id, at, CHUNK, false, future_begin(&future));
			await_fetch(trial, node, inode.id, &future);
		}
	}
}

void reader_read_all(struct trial *trial, struct node *node)
{
	read_xattrs(trial, node, TOP_DIRECTORY);
	read_below(trial, node, TOP_DIRECTORY);
}

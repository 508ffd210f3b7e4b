/* Implements the scenario helpers by making calls into simulated peers and waiting for their results. */
#include "scenario.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define SEED 1

struct node *add_peer(struct node *through, enum role role)
{
	struct node *node = cluster_join(through->cluster, through, role);

	assert_non_null(node);
	assert_int_equal(await_scope(node, WAIT_SETTLED), 0);
	return node;
}

struct node *scenario_begin(void **state, size_t peers, struct policy policy)
{
	return scenario_begin_as(state, peers, policy, ROLE_MIRROR);
}

static struct node *grow_cluster(struct cluster *cluster, size_t peers, enum role role)
{
	assert_int_equal(await_scope(cluster->nodes, WAIT_SETTLED), 0);
	while (cluster->count < peers)
		add_peer(cluster->nodes, role);
	cluster_run_for(cluster, SECONDS(1));
	return cluster->nodes;
}

struct node *scenario_begin_as(void **state, size_t peers, struct policy policy, enum role role)
{
	return grow_cluster(*state = cluster_found_as(SEED, policy, role, getenv("COPSE_VERBOSE")), peers,
			    role);
}

struct node *scenario_begin_at(void **state, size_t peers, uint32_t level)
{
	*state = cluster_found_at(SEED, DEFAULT_POLICY, ROLE_MIRROR, level, getenv("COPSE_VERBOSE"));
	return grow_cluster(*state, peers, ROLE_MIRROR);
}

int scenario_end(void **state)
{
	cluster_free(*state);
	return 0;
}

void run_for(struct node *any, usec time)
{
	cluster_run_for(any->cluster, time);
}

int await_scope(struct node *node, enum wait_scope scope)
{
	struct future future;

	future_begin(&future)->timeout = SECONDS(60);
	peer_wait(node->peer, TOP_DIRECTORY, scope, &future.call);
	return future_await(node, &future);
}

void await_replication(struct node *node)
{
	assert_int_equal(await_scope(node, WAIT_EVERYWHERE), 0);
}

void stop_cleanly(struct node *node)
{
	node_leave(node);
	while (node->peer)
		run_for(node, MILLISECONDS(1));
}

void give_room(struct node *node, uint64_t bytes)
{
	sim_disk_interface(node->disk)->margin = SIM_MARGIN_MIN;
	sim_disk_settings(node->disk)->capacity = sim_disk_bytes(node->disk) + SIM_MARGIN_MIN + bytes;
	sim_disk_settings(node->disk)->segment_size = SIM_MARGIN_MIN / 4;
}

struct member_status member_at(struct node *node, const struct node *other)
{
	struct member_status status;

	status_of_member(node->peer, other->id, &status);
	return status;
}

struct health health_at(struct node *node)
{
	struct health health;

	status_of_peer(node->peer, &health);
	return health;
}

bool is_keeper(struct node *node, const char *path, const struct node *other)
{
	return config_has_keeper(view_stream_config(peer_view(node->peer), inode_at(node, path).stream),
				 other->id);
}

const char *numbered(int number)
{
	static char name[16];

	(void)snprintf(name, sizeof(name), "f%d", number);
	return name;
}

static file_id look_up(struct node *node, file_id directory, struct slice name)
{
	struct future future;
	struct entry entry;

	if (replica_lookup(peer_replica(node->peer), directory, name, &entry) == -ENOMEDIUM) {
		peer_fetch_name(node->peer, directory, name, future_begin(&future));
		future_await(node, &future);
	}
	return replica_lookup(peer_replica(node->peer), directory, name, &entry) ? 0 : entry.file;
}

/* Returns the directory that the path's last name is in, and sets `name` to that name. */
static file_id split(struct node *node, const char *path, struct slice *name)
{
	file_id directory = TOP_DIRECTORY;

	for (const char *slash; (slash = strchr(path, '/')); path = slash + 1)
		directory = look_up(node, directory, slice_of(path, (size_t)(slash - path)));
	*name = slice_of_text(path);
	return directory;
}

file_id id_of(struct node *node, const char *path)
{
	struct slice name;
	file_id directory = split(node, path, &name);

	return name.size ? look_up(node, directory, name) : directory;
}

int try_change(struct node *node, struct change change)
{
	struct future future;

	peer_change(node->peer, &change, future_begin(&future));
	return future_await(node, &future);
}

static int try_on_name(struct node *node, const char *path, struct change change)
{
	change.file = split(node, path, &change.name);
	return try_change(node, change);
}

int try_make(struct node *node, const char *path, uint32_t mode)
{
	return try_on_name(node, path, (struct change){.kind = CHANGE_CREATE, .mode = mode});
}

int try_unlink(struct node *node, const char *path)
{
	return try_on_name(node, path, (struct change){.kind = CHANGE_UNLINK});
}

int try_rename(struct node *node, const char *from, const char *to)
{
	struct change change = {.kind = CHANGE_RENAME};

	change.from = split(node, from, &change.from_name);
	return try_on_name(node, to, change);
}

int try_append(struct node *node, const char *path, const char *text)
{
	return try_change(node, (struct change){.kind = CHANGE_WRITE,
						.flags = WRITE_AT_END,
						.file = id_of(node, path),
						.data = slice_of_text(text)});
}

int try_policy(struct node *node, const char *path, const char *name, const char *value)
{
	return try_change(node,
			  (struct change){.kind = CHANGE_SET,
					  .file = id_of(node, path),
					  .xattrs = {{slice_of_text(name), slice_of_text(value), false}}});
}

int try_sync(struct node *node, const char *path)
{
	struct future future;

	peer_fsync(node->peer, id_of(node, path), future_begin(&future));
	return future_await(node, &future);
}

void make_directory(struct node *node, const char *path)
{
	assert_int_equal(try_make(node, path, S_IFDIR | 0755), 0);
}

void append(struct node *node, const char *path, const char *text)
{
	assert_int_equal(try_append(node, path, text), 0);
}

void make_file(struct node *node, const char *path, const char *text)
{
	assert_int_equal(try_make(node, path, S_IFREG | 0644), 0);
	append(node, path, text);
}

void append_and_sync(struct node *node, const char *path, const char *text)
{
	append(node, path, text);
	assert_int_equal(try_sync(node, path), 0);
}

static int try_fill(struct node *node, const char *path, uint64_t offset, size_t size)
{
	static uint8_t block[WRITE_MAX];
	int error = 0;

	memset(block, 'x', LESSER(size, sizeof(block)));
	for (size_t done = 0; done < size && !error; done += sizeof(block))
		error = try_change(
			node, (struct change){.kind = CHANGE_WRITE,
					      .file = id_of(node, path),
					      .offset = offset + done,
					      .data = slice_of(block, LESSER(size - done, sizeof(block)))});
	return error;
}

void fill(struct node *node, const char *path, uint64_t offset, size_t size)
{
	assert_int_equal(try_fill(node, path, offset, size), 0);
}

int try_save(struct node *node, const char *path, size_t size)
{
	int error = try_make(node, path, S_IFREG | 0644);

	if (!error)
		error = try_fill(node, path, 0, size);
	return error ? error : try_sync(node, path);
}

const char *read_text(struct node *node, const char *path)
{
	static char text[4096];
	ssize_t size = replica_read(peer_replica(node->peer), id_of(node, path), 0, sizeof(text) - 1,
				    (uint8_t *)text);

	if (size < 0)
		return "(none)";
	text[size] = '\0';
	return text;
}

int try_fetch(struct node *node, const char *path, uint64_t offset, size_t size)
{
	struct future future;

	peer_fetch(node->peer, id_of(node, path), offset, size, false, future_begin(&future));
	return future_await(node, &future);
}

const char *fetch_text(struct node *node, const char *path)
{
	try_fetch(node, path, 0, 1);
	return read_text(node, path);
}

const char *list_names(struct node *node, const char *path)
{
	static char text[4096];
	file_id directory = id_of(node, path);
	struct entry entry = {0};
	struct future future;
	size_t size = 0;

	peer_fetch_entries(node->peer, directory, UINT64_MAX, future_begin(&future));
	if (future_await(node, &future) != 0)
		return "(unknown)";
	for (*text = '\0'; size < sizeof(text) &&
			   replica_next_entry(peer_replica(node->peer), directory, entry.cookie, &entry);)
		size += (size_t)snprintf(text + size, sizeof(text) - size, "%s%.*s", size ? " " : "",
					 (int)entry.name.size, (const char *)entry.name.data);
	return text;
}

struct inode inode_at(struct node *node, const char *path)
{
	struct inode inode;

	assert_int_equal(replica_stat(peer_replica(node->peer), id_of(node, path), &inode), 0);
	return inode;
}

struct file_status status_at(struct node *node, const char *path)
{
	struct file_status status;

	assert_int_equal(status_of_file(node->peer, id_of(node, path), &status), 0);
	return status;
}

uint64_t bytes_sent(const struct cluster *cluster)
{
	uint64_t bytes = 0;

	for (size_t i = 0; i < cluster->count; i++)
		bytes += cluster->nodes[i].bytes_sent;
	return bytes;
}

/* Counts the followers of each file, and reports changes to the parent. */
#include "core/stream/followers.h"

#include <errno.h>

/* The most files that are counted for one subtree. A file beyond them is fetched after each write. */
#define FOLLOWS_MAX (1U << 18)
#define BATCH_BYTES (64 * KIB) /* Queued changes are sent at once when they exceed this. */

static void queue_change(struct stream *stream, file_id file, uint32_t count)
{
	struct tree *tree = &stream->tree;

	if (!tree->parent)
		return;
	stream_touch(stream);
	if (!tree->follow_changes.out)
		tree->follow_changes = wire_writer();
	wire_u64(&tree->follow_changes, &file);
	wire_u32(&tree->follow_changes, &count);
	if (tree->follow_changes.out->size > BATCH_BYTES)
		follow_run(stream);
}

static void set_count(struct id_map *counts, file_id file, uint32_t count)
{
	if (id_map_size(counts) < FOLLOWS_MAX || id_map_get(counts, file))
		id_map_set(counts, file, count);
}

void follow_recount(struct stream *stream, file_id file)
{
	struct tree *tree = &stream->tree;
	struct inode inode;
	uint32_t count = 0, before = id_map_get(&tree->follows, file);

	if (replica_stat(stream->replica, file, &inode) == 0 && inode.stream == stream->id)
		count = stream->streams->hooks->local_followers(stream, &inode);
	for (uint32_t i = 0; i < tree->child_count; i++)
		count += id_map_get(&tree->children[i].follows, file);
	if (stream->env->role->needs_host) {
		if (!count)
			stream->streams->hooks->unfollowed(stream, file);
		return;
	}
	set_count(&tree->follows, file, LESSER(count, MEMBERS_MAX));
	if (id_map_get(&tree->follows, file) == before)
		return;
	queue_change(stream, file, id_map_get(&tree->follows, file));
	env_wake(stream->env, stream->env->now);
}

void follow_resend_all(struct stream *stream)
{
	struct tree *tree = &stream->tree;

	for (const struct id_map_entry *entry = tree->follows.entries; entry; entry = entry->hh.next)
		queue_change(stream, entry->id, entry->value);
}

void follow_run(struct stream *stream)
{
	struct tree *tree = &stream->tree;

	if (!tree->follow_changes.out)
		return;
	struct buffer *changes = wire_finish(&tree->follow_changes);

	tree->follow_changes = (struct wire){0};
	route_send(stream->routes, tree->parent,
		   &(struct message){.kind = MESSAGE_FOLLOW,
				     .stream = stream->id,
				     .join_id = tree->join_id,
				     .follow_counts = buffer_slice(changes)});
	buffer_unref(changes);
}

int follow_receive(struct stream *stream, struct child *child, const struct message *message)
{
	struct wire changes = wire_reader(message->follow_counts);

	while (child && child->join_id == message->join_id && changes.rest.size) {
		file_id file;
		uint32_t count;

		wire_u64(&changes, &file);
		wire_bounded(&changes, &count, MEMBERS_MAX);
		set_count(&child->follows, file, count);
		follow_recount(stream, file);
	}
	return changes.failed ? -EPROTO : 0;
}

void follow_forget(struct stream *stream, struct id_map *follows)
{
	for (const struct id_map_entry *entry = follows->entries; entry; entry = entry->hh.next)
		follow_recount(stream, entry->id);
	id_map_clear(follows);
}

/* Implements the list of ordered records, and the digests by which files are compared with it. */
#include "sim/faults/ordered_records.h"

#include "core/peer/peer_state.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <xxhash.h>

/* The content that a file had at its root, for an edge that holds only a part of it. */
static const uint8_t *content_at_root(struct node *node, const struct inode *inode, size_t size)
{
	static const uint64_t nothing[sizeof(NAMES COUNTER_NAME)][2];
	const struct ordered_record *ordered = ordered_records_find(node->cluster->user, inode->stamp);

	for (size_t i = 0; ordered && i < COUNT(ordered->files); i++)
		if (ordered->files[i] == inode->id && ordered->contents[i] &&
		    ordered->contents[i]->size == size)
			return ordered->contents[i]->data;
	if (inode->stamp.at)
		fault_run_fail(node->cluster->user, "file %llx on %s has not the size that its root gave it",
			       (unsigned long long)inode->id, node->profile.name);
	return (const uint8_t *)nothing;
}

static struct buffer *directory_content(struct node *node, const struct inode *inode)
{
	static const char names[] = NAMES COUNTER_NAME;
	struct replica *replica = peer_replica(node->peer);
	uint64_t targets[sizeof(names)][2] = {0};
	struct entry entry = {0};
	int unmatched = 0;

	for (size_t i = 0; names[i]; i++) {
		int error = replica_lookup(replica, inode->id, slice_of(names + i, 1), &entry);

		if (error == -ENOMEDIUM)
			memcpy(targets[i],
			       content_at_root(node, inode, sizeof(targets)) + i * sizeof(*targets),
			       sizeof(*targets));
		else if (!error)
			memcpy(targets[i], (uint64_t[]){entry.file, entry.cookie}, sizeof(*targets));
		unmatched += !error;
		if (error == -ENOMEDIUM && targets[i][0] && targets[i][1] < inode->missing)
			fault_run_fail(node->cluster->user, "the listing of %llx on %s has a gap",
				       (unsigned long long)inode->id, node->profile.name);
	}
	for (entry.cookie = 0; replica_next_entry(replica, inode->id, entry.cookie, &entry);)
		unmatched--;
	if (unmatched)
		fault_run_fail(node->cluster->user, "the listing of %llx on %s differs from its names",
			       (unsigned long long)inode->id, node->profile.name);
	return buffer_of(slice_of(targets, sizeof(targets)));
}

static struct slice extent_bytes(struct node *node, const struct inode *inode, const struct extent *extent)
{
	struct slice bytes = {.size = extent->end - extent->start};
	int error =
		extent->end > inode->size ? -EFBIG : content_read(peer_replica(node->peer), extent, &bytes);
	const struct ordered_record *ordered =
		error ? ordered_records_find(node->cluster->user, extent->stamp) : NULL;

	if (error == -ENOMEDIUM && node->profile.role == ROLE_EDGE)
		bytes.data = content_at_root(node, inode, inode->size) + extent->start;
	else if (error == -ENOMEDIUM && ordered && ordered->data && extent->start >= ordered->offset &&
		 extent->end <= ordered->offset + ordered->data->size)
		bytes.data = ordered->data->data + (extent->start - ordered->offset);
	else if (error)
		fault_run_fail(node->cluster->user, "%s cannot read file %llx: %d", node->profile.name,
			       (unsigned long long)inode->id, error);
	return bytes;
}

struct buffer *file_content(struct node *node, const struct inode *inode)
{
	if (S_ISDIR(inode->mode))
		return directory_content(node, inode);
	struct sim_disk_settings *settings = sim_disk_settings(node->disk);

	struct buffer *content = buffer_new(inode->size);
	struct extent extent = {0};
	uint64_t held = 0, lacking = 0;

	settings->inspected = true;
	memset(content->data, 0, content->size);
	while (content_next(peer_replica(node->peer), inode->id, extent.end, &extent)) {
		struct slice bytes = extent_bytes(node, inode, &extent);

		memcpy(content->data + extent.start, bytes.data, bytes.size);
		*(extent_missing(&extent) ? &lacking : &held) += bytes.size;
	}
	settings->inspected = false;
	if (held != inode->held || lacking != inode->missing)
		fault_run_fail(node->cluster->user, "%s miscounts what it holds of file %llx",
			       node->profile.name, (unsigned long long)inode->id);
	return content;
}

static uint64_t mix(uint64_t digest, struct slice bytes)
{
	return XXH3_64bits_withSeed(bytes.data, bytes.size, digest);
}

/* For a value that an edge has not fetched, this returns the digest of what the root had when it gave the
 * file its stamp. */
static uint64_t xattr_digest(struct node *node, const struct inode *inode, struct slice name)
{
	struct fault_run *run = node->cluster->user;
	uint64_t key[] = {inode->id, inode->stamp.stream, inode->stamp.at, mix(0, name)}, digest = 0;
	const struct row *row = table_find(&run->digests, slice_of(key, sizeof(key)));
	struct slice value;

	if (replica_xattr(peer_replica(node->peer), inode->id, name, &value) != 0) {
		if (row && node->profile.role == ROLE_EDGE)
			memcpy(&digest, row->value->data, sizeof(digest));
		return digest;
	}
	digest = mix(0, value);
	if (!row) {
		struct buffer *kept_key = buffer_of(slice_of(key, sizeof(key)));
		struct buffer *kept = buffer_of(slice_of(&digest, sizeof(digest)));

		table_swap(&run->digests, kept_key, kept);
		buffer_unref(kept_key);
		buffer_unref(kept);
	}
	return digest;
}

uint64_t file_digest(struct node *node, const struct inode *inode)
{
	struct replica *replica = peer_replica(node->peer);
	struct buffer *content = file_content(node, inode);
	uint64_t attributes[] = {inode->mode,
				 inode->uid,
				 inode->version,
				 inode->allocated,
				 inode->xattr_bytes,
				 (uint64_t)inode->mtime.seconds,
				 inode->mtime.nanoseconds,
				 inode->subdirectories};
	uint64_t digest = mix(mix(0, slice_of(attributes, sizeof(attributes))), buffer_slice(content));
	struct slice name = slice_of_text("");

	buffer_unref(content);
	while (replica_next_xattr(replica, inode->id, name, &name))
		digest = mix(digest, name) + xattr_digest(node, inode, name);
	return digest;
}

struct ordered_record *ordered_records_find(const struct fault_run *run, struct stamp stamp)
{
	uint64_t key[] = {stamp.stream, stamp.at};
	const struct row *row = table_find(&run->records_by_stamp, slice_of(key, sizeof(key)));

	return row ? &run->records[*(const size_t *)(const void *)row->value->data] : NULL;
}

struct ordered_record *ordered_records_previous(const struct fault_run *run,
						const struct ordered_record *ordered)
{
	return ordered->previous ? &run->records[ordered->previous - 1] : NULL;
}

static void note_files(struct ordered_record *ordered, const struct change *change)
{
	struct inode inode;

	ordered->files[0] = change->file;
	ordered->files[1] = change->kind == CHANGE_CREATE ? change->child : 0;
	ordered->files[2] = change->kind == CHANGE_RENAME ? change->from : 0;
	for (size_t i = 0; i < COUNT(ordered->files); i++)
		if (replica_stat(peer_replica(ordered->root->peer), ordered->files[i], &inode) == 0) {
			ordered->digests[i] = file_digest(ordered->root, &inode);
			ordered->contents[i] = file_content(ordered->root, &inode);
		}
}

/* A record depends on all that its writer and its root had seen. Whoever shows the record must show those
 * too. */
static void note_dependencies(const struct fault_run *run, struct ordered_record *ordered,
			      const struct record *record)
{
	const struct ordered_record *previous = ordered_records_previous(run, ordered);
	const struct vector *seen = &run->operations[ordered->operation].seen;

	for (stream_id id = 1; previous && id <= previous->dependencies.count; id++)
		vector_raise(&ordered->dependencies,
			     (struct stamp){id, vector_get(&previous->dependencies, id)});
	for (stream_id id = 1; id <= seen->count; id++)
		vector_raise(&ordered->dependencies, (struct stamp){id, vector_get(seen, id)});
	EACH_STREAM (&ordered->root->peer->streams, stream)
		if (record->change.kind != CHANGE_EPOCH)
			vector_raise(&ordered->dependencies, (struct stamp){stream->id, stream->applied});
}

/* Returns the number of the operation behind a change, or 0. The core itself removes and recreates files of
 * lifetime `mount`, and such a change gets a new operation. */
static uint32_t operation_of(struct fault_run *run, const struct change *change)
{
	if (change->label || !(change_in_directory(change) || change->kind == CHANGE_WRITE))
		return change->label;
	if (run->operation_count == OPERATIONS_MAX - 1)
		fault_run_fail(run, "the core makes changes of its own without end");
	struct operation *operation = &run->operations[++run->operation_count];

	*operation = (struct operation){.change = *change,

					.data = buffer_of(change->data)};
	if (change->name.size)
		operation->name[0] = (char)*change->name.data;
	operation->change.name = slice_of_text(operation->name);
	operation->change.data = buffer_slice(operation->data);
	run->coverage->ephemeral_removals += change->kind == CHANGE_UNLINK;
	return run->operation_count;
}

void ordered_records_add(struct node *root, const struct record *record)
{
	struct fault_run *run = root->cluster->user;
	struct stamp stamp = record->stamp;
	const struct ordered_record *previous =
		ordered_records_find(run, (struct stamp){stamp.stream, record->previous});
	struct ordered_record ordered = {.stamp = stamp,
					 .previous = previous ? (size_t)(previous - run->records) + 1 : 0,
					 .root = root,
					 .when = root->cluster->clock.now,
					 .offset = record->change.offset,
					 .data = record->change.data.size ? buffer_of(record->change.data)
									  : NULL,
					 .operation = operation_of(run, &record->change)};
	uint64_t numbers[] = {stamp.stream, stamp.at};

	cluster_trace(root->cluster, "  %s orders " STAMP_FORMAT ": kind %u, file %llx, operation %u",
		      root->profile.name, STAMP_PARTS(stamp), record->change.kind,
		      (unsigned long long)record->change.file, ordered.operation);
	if (vector_covers(&run->newest, stamp))
		fault_run_fail(run, "%s ordered " STAMP_FORMAT " after another root had gone further",
			       root->profile.name, STAMP_PARTS(stamp));
	vector_raise(&run->newest, stamp);
	run->coverage->renewals += (record->change.flags & LOCK_RENEW) != 0;
	run->coverage->epochs += record->change.kind == CHANGE_EPOCH;
	run->coverage->moves += record->change.kind == CHANGE_MOVE;

	note_dependencies(run, &ordered, record);
	struct buffer *key = buffer_of(slice_of(numbers, sizeof(numbers)));
	struct buffer *index = buffer_of(slice_of(&run->record_count, sizeof(run->record_count)));

	table_swap(&run->records_by_stamp, key, index);
	buffer_unref(key);
	buffer_unref(index);
	run->records = reallocate(run->records, run->record_count + 1, sizeof(ordered));
	run->records[run->record_count++] = ordered;
	run->operations[ordered.operation].record = run->record_count;
	note_files(&run->records[run->record_count - 1], &record->change);
}

void ordered_records_clear(struct fault_run *run)
{
	for (struct ordered_record *ordered = run->records; ordered < run->records + run->record_count;
	     ordered++) {
		vector_clear(&ordered->dependencies);
		buffer_unref(ordered->data);
		for (size_t i = 0; i < COUNT(ordered->contents); i++)
			buffer_unref(ordered->contents[i]);
	}
	free(run->records);
	table_clear(&run->records_by_stamp);
	vector_clear(&run->newest);
}

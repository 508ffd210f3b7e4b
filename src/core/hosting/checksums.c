/* Keeps the table of checksums in step with the updates. */
#include "core/hosting/checksums.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#define CHUNKS_MAX 65536 /* With more, the files that came first are dropped. */
#define ASK_INTERVAL SECONDS(1)

struct file_checksums {
	file_id file;
	uint64_t end; /* No block goes beyond this. */
	UT_hash_handle hh;
	struct chunk_checksums *chunks;
};

uint64_t checksum_of(struct slice bytes)
{
	return XXH3_64bits(bytes.data, bytes.size);
}

int checksum_read_range(struct replica *replica, file_id file, uint64_t from, uint64_t to,
			struct buffer **bytes)
{
	int error = content_check(replica, file, from, to, false);
	struct extent extent;
	struct slice part;

	if (error)
		return error;
	*bytes = buffer_new(to - from);
	/* All extents are tried, so that the disk reads them side by side. */
	for (uint64_t at = from; at < to; at = extent.end) {
		if (!content_next(replica, file, at, &extent) || extent.start > at) {
			error = -ENOMEDIUM;
			break;
		}
		int result = content_read(replica, &extent, &part);

		if (result == 0)
			memcpy((*bytes)->data + (at - from), part.data + (at - extent.start),
			       LESSER(to, extent.end) - at);
		else
			error = result;
	}
	if (error)
		buffer_unref(*bytes);
	return error;
}

static struct file_checksums *find_file(const struct checksums *checksums, file_id file)
{
	struct file_checksums *found;

	HASH_FIND(hh, checksums->files, &file, sizeof(file), found);
	return found;
}

static struct chunk_checksums *find_chunk(const struct file_checksums *file, uint64_t chunk)
{
	struct chunk_checksums *found = NULL;

	if (file)
		HASH_FIND(hh, file->chunks, &chunk, sizeof(chunk), found);
	return found;
}

const struct chunk_checksums *checksums_find(const struct checksums *checksums, file_id file, uint64_t chunk)
{
	return find_chunk(find_file(checksums, file), chunk);
}

static void drop_file(struct checksums *checksums, struct file_checksums *file)
{
	struct chunk_checksums *chunk = file->chunks;

	checksums->chunk_count -= HASH_COUNT(file->chunks);
	HASH_CLEAR(hh, file->chunks);
	for (struct chunk_checksums *next; chunk; chunk = next) {
		next = chunk->hh.next;
		free(chunk->blocks);
		free(chunk);
	}
	assert(checksums->files && (file == checksums->files) == !file->hh.prev);
	HASH_DEL(checksums->files, file);
	free(file);
}

void checksums_clear(struct checksums *checksums)
{
	while (checksums->files)
		drop_file(checksums, checksums->files);
	checksums->query.count = 0;
}

static struct chunk_checksums *add_chunk(struct checksums *checksums, file_id id, uint64_t number)
{
	struct chunk_checksums *chunk = find_chunk(find_file(checksums, id), number);

	if (chunk)
		return chunk;
	if (checksums->chunk_count == CHUNKS_MAX)
		drop_file(checksums, checksums->files);
	struct file_checksums *file = find_file(checksums, id);

	if (!file) {
		file = duplicate(&(struct file_checksums){.file = id}, sizeof(*file));
		HASH_ADD(hh, checksums->files, file, sizeof(id), file);
	}
	chunk = duplicate(&(struct chunk_checksums){.chunk = number}, sizeof(*chunk));
	HASH_ADD(hh, file->chunks, chunk, sizeof(number), chunk);
	checksums->chunk_count++;
	return chunk;
}

static void void_in_chunk(struct checksums *checksums, struct chunk_checksums *chunk, uint64_t from,
			  uint64_t to)
{
	uint32_t kept = 0;

	if (!chunk || from >= (chunk->chunk + 1) * CHUNK || to <= chunk->chunk * CHUNK)
		return;
	for (uint32_t i = 0; i < chunk->count; i++)
		if (chunk->blocks[i].to <= from || chunk->blocks[i].from >= to)
			chunk->blocks[kept++] = chunk->blocks[i];
	chunk->count = kept;
	chunk->unshared = false;
	chunk->edited_at = checksums->env->now;
}

static void void_range(struct checksums *checksums, struct file_checksums *file, uint64_t from, uint64_t to)
{
	if (!file || from >= to)
		return;
	if ((to - from) / CHUNK < HASH_COUNT(file->chunks)) {
		for (uint64_t chunk = from / CHUNK; chunk <= (to - 1) / CHUNK; chunk++)
			void_in_chunk(checksums, find_chunk(file, chunk), from, to);
		return;
	}
	for (struct chunk_checksums *chunk = file->chunks; chunk; chunk = chunk->hh.next)
		void_in_chunk(checksums, chunk, from, to);
}

bool checksums_include(const struct checksums *checksums, const struct block_name *name)
{
	const struct chunk_checksums *chunk = checksums_find(checksums, name->file, name->from / CHUNK);

	for (uint32_t i = 0; chunk && i < chunk->count; i++)
		if (memcmp(&chunk->blocks[i], name, sizeof(*name)) == 0)
			return true;
	return false;
}

static void add_block(struct checksums *checksums, const struct edge_update *update)
{
	struct block_name name = {update->file, update->from, update->to, update->checksum};
	struct chunk_checksums *chunk = add_chunk(checksums, name.file, name.from / CHUNK);
	struct file_checksums *file = find_file(checksums, name.file);

	chunk->asked_at = update->asked ? 0 : chunk->asked_at;
	chunk->unshared |= name.from == name.to;
	if (name.from == name.to || checksums_include(checksums, &name))
		return;
	if (chunk->count == CHUNK_BLOCKS_MAX)
		memmove(chunk->blocks, chunk->blocks + 1, --chunk->count * sizeof(name));
	chunk->blocks = reallocate(chunk->blocks, chunk->count + 1, sizeof(name));
	chunk->blocks[chunk->count++] = name;
	file->end = GREATER(file->end, name.to);
}

void checksums_note_update(struct checksums *checksums, const struct edge_update *update)
{
	struct file_checksums *file = find_file(checksums, update->file);

	if (update->kind == UPDATE_CHECKSUM) {
		add_block(checksums, update);
	} else if (!file) {
		return;
	} else if (update->kind == UPDATE_INODE && update->reset) {
		drop_file(checksums, file);
	} else if (update->kind == UPDATE_INODE && update->inode.size < file->end) {
		void_range(checksums, file, update->inode.size, file->end);
		file->end = update->inode.size;
	} else if (!update->asked && (update->kind == UPDATE_MISSING || update->kind == UPDATE_DATA ||
				      update->kind == UPDATE_EMPTY_RANGE)) {
		void_range(checksums, file, update->from, update->to);
	}
}

const struct block_name *checksums_block_at(const struct checksums *checksums, file_id file, uint64_t offset)
{
	const struct chunk_checksums *chunk = checksums_find(checksums, file, offset / CHUNK);
	const struct block_name *best = NULL;

	for (uint32_t i = 0; chunk && i < chunk->count; i++) {
		const struct block_name *block = &chunk->blocks[i];

		if (block->from <= offset && offset < block->to &&
		    (!best || block->to - block->from < best->to - best->from))
			best = block;
	}
	return best;
}

void checksums_ask_anew(struct checksums *checksums)
{
	checksums->host_since = checksums->env->now - 1;
}

void checksums_run(struct checksums *checksums)
{
	if (checksums->query.count)
		checksums->ask(checksums, &checksums->query);
	checksums->query.count = 0;
}

void checksums_want(struct checksums *checksums, file_id file, uint64_t chunk)
{
	struct chunk_checksums *entry = add_chunk(checksums, file, chunk);
	struct edge_query *query = &checksums->query;

	if (entry->asked_at > checksums->host_since && checksums->env->now - entry->asked_at < ASK_INTERVAL)
		return;
	entry->asked_at = checksums->env->now;
	if (query->file != file || query->cookie + query->count != chunk || query->count == QUERY_CHUNKS_MAX)
		checksums_run(checksums);
	if (!query->count)
		*query = (struct edge_query){.kind = QUERY_CHECKSUMS, .file = file, .cookie = chunk};
	query->count++;
	env_wake(checksums->env, checksums->env->now);
}

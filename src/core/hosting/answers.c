/* Defers queries, and answers those for checksums. */
#include "core/hosting/answers.h"

#include "core/hosting/serve.h"
#include "core/replica/inodes.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

#define DEFERRED_MAX 1024
#define DEFER_TIME SECONDS(4)
#define ASK_INTERVAL SECONDS(1)
#define CHUNK_RUNS_MAX 16 /* A chunk with more holes than this has no checksums. */

struct deferred_query {
	peer_id peer;
	uint64_t subscription_id;
	struct edge_query query;
	usec began, asked_at;
	uint64_t asked_cookie;
	uint8_t name[FILE_NAME_MAX];
};

/* The parts of a chunk that are no holes. */
struct data_runs {
	uint32_t count;
	struct block_name runs[CHUNK_RUNS_MAX];
};

static bool find_runs(struct replica *replica, file_id file, uint64_t from, uint64_t to,
		      struct data_runs *found)
{
	struct extent extent;

	found->count = 0;
	for (uint64_t at = from; at < to && content_next(replica, file, at, &extent) && extent.start < to;
	     at = extent.end) {
		if (!found->count || extent.start > at) {
			if (found->count == CHUNK_RUNS_MAX)
				return false;
			found->runs[found->count++] =
				(struct block_name){.file = file, .from = GREATER(at, extent.start)};
		}
		found->runs[found->count - 1].to = LESSER(to, extent.end);
	}
	return true;
}

static void send_block(struct subscriber *subscriber, const struct block_name *name)
{
	subscriber_send(subscriber, (struct edge_update){.kind = UPDATE_CHECKSUM,
							 .file = name->file,
							 .from = name->from,
							 .to = name->to,
							 .checksum = name->checksum});
}

static void send_holes(struct subscriber *subscriber, file_id file, uint64_t from, uint64_t to,
		       const struct data_runs *data)
{
	for (uint32_t i = 0; i <= data->count; i++) {
		struct edge_update hole = {.kind = UPDATE_EMPTY_RANGE,
					   .file = file,
					   .from = i ? data->runs[i - 1].to : from,
					   .to = i < data->count ? data->runs[i].from : to};

		if (hole.from < hole.to)
			subscriber_send(subscriber, hole);
	}
}

/* Both of these return -EAGAIN if the answer must wait, and -ENODATA if the chunk has no checksums. */
static int sum_runs(struct hosting *hosting, struct subscriber *subscriber, struct data_runs *data)
{
	for (struct block_name *run = data->runs; run < data->runs + data->count; run++) {
		struct buffer *bytes;
		int error = checksum_read_range(hosting->replica, run->file, run->from, run->to, &bytes);

		if (error == -EAGAIN)
			hosting->deferred_due = 0;
		if (error)
			return error == -EAGAIN || hosting->hooks->fetch(hosting, run->file,
									 run->from / CHUNK, error == -EIO)
				       ? -EAGAIN
				       : -ENODATA;
		run->checksum = checksum_of(buffer_slice(bytes));
		buffer_unref(bytes);
	}
	for (uint32_t i = 0; i < data->count; i++)
		send_block(subscriber, &data->runs[i]);
	return 0;
}

static int pass_on_checksums(struct hosting *hosting, struct subscriber *subscriber,
			     const struct data_runs *data)
{
	const struct chunk_checksums *known = NULL;

	for (const struct block_name *run = data->runs; run < data->runs + data->count; run++) {
		known = checksums_find(hosting->checksums, run->file, run->from / CHUNK);
		if (known && known->unshared)
			return -ENODATA;
		for (uint64_t at = run->from; at < run->to;) {
			const struct block_name *block =
				checksums_block_at(hosting->checksums, run->file, at);

			if (!block) {
				checksums_want(hosting->checksums, run->file, at / CHUNK);
				return -EAGAIN;
			}
			at = block->to;
		}
	}
	for (uint32_t i = 0; known && i < known->count; i++)
		send_block(subscriber, &known->blocks[i]);
	return 0;
}

static bool answer_chunk(struct hosting *hosting, struct subscriber *subscriber, const struct inode *inode,
			 uint64_t chunk)
{
	uint64_t from = chunk * CHUNK, to = LESSER(from + CHUNK, inode->size);
	struct data_runs data;
	int error = -ENODATA;

	if (find_runs(hosting->replica, inode->id, from, to, &data))
		error = hosting->replica->sparse ? pass_on_checksums(hosting, subscriber, &data)
						 : sum_runs(hosting, subscriber, &data);
	if (error == -ENODATA)
		send_block(subscriber, &(struct block_name){inode->id, from, from, 0});
	else if (error == 0)
		send_holes(subscriber, inode->id, from, to, &data);
	return error != -EAGAIN;
}

/* Chunks are answered in order. Those after one that must wait are got meanwhile. */
static bool answer_checksums(struct hosting *hosting, struct subscriber *subscriber, struct edge_query *query)
{
	struct inode inode;

	if (replica_stat(hosting->replica, query->file, &inode) != 0 || S_ISDIR(inode.mode))
		return true;
	subscriber->answering = true;
	for (; query->count && answer_chunk(hosting, subscriber, &inode, query->cookie); query->count--)
		query->cookie++;
	subscriber->answering = false;
	for (uint64_t chunk = query->cookie + 1; chunk < query->cookie + query->count; chunk++) {
		if (hosting->replica->sparse &&
		    !checksums_block_at(hosting->checksums, inode.id, chunk * CHUNK))
			checksums_want(hosting->checksums, inode.id, chunk);
		else if (!hosting->replica->sparse && content_check(hosting->replica, inode.id, chunk * CHUNK,
								    (chunk + 1) * CHUNK, false) != 0)
			hosting->hooks->fetch(hosting, inode.id, chunk, false);
	}
	return !query->count;
}

/* Whether this edge lacks the answer. If so, `*upward` is what it must ask its own host. */
static bool lacks_answer(struct replica *replica, const struct edge_query *query, struct edge_query *upward)
{
	struct inode inode;
	struct entry entry;
	struct slice value;

	*upward = *query;
	if (replica_stat(replica, query->file, &inode) != 0)
		return query->kind == QUERY_INODE;
	if (query->kind == QUERY_NAME)
		return replica_lookup(replica, query->file, query->name, &entry) == -ENOMEDIUM;
	if (query->kind == QUERY_XATTR)
		return replica_xattr(replica, query->file, query->name, &value) == -ENOMEDIUM;
	upward->cookie = inode.missing;
	return query->kind == QUERY_LISTING && S_ISDIR(inode.mode) && inode.missing &&
	       inode.missing <= GREATER(query->cookie, 1);
}

static bool try_answer(struct hosting *hosting, struct subscriber *subscriber,
		       struct deferred_query *deferred)
{
	struct edge_query *query = &deferred->query, upward;

	query->name.data = deferred->name;
	if (query->kind == QUERY_CHECKSUMS)
		return !id_map_get(&subscriber->served, query->file) ||
		       answer_checksums(hosting, subscriber, query);
	if (!hosting->replica->sparse || !lacks_answer(hosting->replica, query, &upward)) {
		/* Only a member knows all the holes of a file. */
		if (!hosting->replica->sparse || query->kind != QUERY_HOLES)
			serve_query(hosting->replica, subscriber, query);
		return true;
	}
	if (!deferred->asked_at || upward.cookie != deferred->asked_cookie ||
	    hosting->env->now - deferred->asked_at >= ASK_INTERVAL) {
		deferred->asked_at = hosting->env->now;
		deferred->asked_cookie = upward.cookie;
		hosting->checksums->ask(hosting->checksums, &upward);
	}
	return false;
}

void answers_begin(struct hosting *hosting, struct subscriber *subscriber, const struct edge_query *query)
{
	struct deferred_query deferred = {.peer = subscriber->peer,
					  .subscription_id = subscriber->subscription_id,
					  .query = *query,
					  .began = hosting->env->now};

	if (query->name.size)
		memcpy(deferred.name, query->name.data, query->name.size);
	if (try_answer(hosting, subscriber, &deferred) || hosting->deferred_count == DEFERRED_MAX)
		return;
	hosting->deferred = reallocate(hosting->deferred, hosting->deferred_count + 1, sizeof(deferred));
	hosting->deferred[hosting->deferred_count++] = deferred;
}

void answers_run(struct hosting *hosting)
{
	uint32_t kept = 0;

	if (!hosting->deferred_count || (hosting->deferred_progress == hosting->env->progress &&
					 hosting->env->now < hosting->deferred_due))
		return;
	hosting->deferred_progress = hosting->env->progress;
	hosting->deferred_due = hosting->env->now + TICK;
	for (struct deferred_query *deferred = hosting->deferred;
	     deferred < hosting->deferred + hosting->deferred_count; deferred++) {
		struct subscriber *subscriber = hosting_find(hosting, deferred->peer);

		if (subscriber && subscriber->subscription_id == deferred->subscription_id &&
		    !try_answer(hosting, subscriber, deferred) &&
		    hosting->env->now - deferred->began < DEFER_TIME)
			hosting->deferred[kept++] = *deferred;
	}
	hosting->deferred_count = kept;
}

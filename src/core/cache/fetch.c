/* Searches for chunks of content, and answers the searches of other peers. */
#include "core/cache/fetch.h"

#include "core/hosting/update_flow.h"
#include "core/replica/inodes.h"
#include "core/runtime/budget.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#define WANTS_MAX 512               /* Other peers get three quarters of them, and leisure an eighth. */
#define ANSWER_TIME SECONDS(10)     /* With no source bringing anything. */
#define MISS_TIME MILLISECONDS(100) /* Before a search that has failed may begin again. */
#define BACKLOG_MAX MIB
#define ANSWER_EXTENTS 4096 /* A chunk with more is answered in parts. */

struct asker {
	peer_id peer;
	bool patient;  /* It waits for this peer's own search. */
	uint64_t part; /* Its question's `number`. */
};

struct chunk_search {
	TAILQ_ENTRY(chunk_search) link;
	file_id file;
	uint64_t chunk;
	bool verify, searching;
	bool stirred;   /* Something has happened since the last look. */
	peer_id source; /* That has been asked. */
	uint64_t part;  /* The `number` of that question. */
	uint32_t tried, first;
	usec since; /* Of the question, or of the miss. */
	enum fetch_miss outlook, miss;
	uint32_t asker_count;
	struct asker *askers;
};

/* Some bytes of a chunk. */
struct run {
	uint64_t offset;
	struct stamp stamp;
	struct slice bytes;
	uint64_t hole; /* For an edge, in the place of bytes: the length of one. */
};

static void wire_run(struct wire *wire, struct run *run)
{
	wire_u64(wire, &run->offset);
	wire_stamp(wire, &run->stamp);
	wire_slice(wire, &run->bytes, DISK_BLOB_MAX);
	wire_u64(wire, &run->hole);
	wire_require(wire, run->offset <= FILE_SIZE_MAX && run->hole <= FILE_SIZE_MAX);
}

static struct chunk_search *find(const struct fetches *fetches, file_id file, uint64_t chunk)
{
	struct chunk_search *want;

	TAILQ_FOREACH (want, &fetches->searches, link)
		if (want->file == file && want->chunk == chunk)
			return want;
	return NULL;
}

static struct chunk_search *obtain(struct fetches *fetches, file_id file, uint64_t chunk, uint32_t most)
{
	struct chunk_search *want = find(fetches, file, chunk);

	if (want || fetches->count >= most)
		return want;
	want = duplicate(
		&(struct chunk_search){.file = file, .chunk = chunk, .stirred = true, .outlook = MISS_LOST},
		sizeof(*want));
	TAILQ_INSERT_TAIL(&fetches->searches, want, link);
	fetches->count++;
	env_wake(fetches->env, fetches->env->now);
	return want;
}

static void discard(struct fetches *fetches, struct chunk_search *want)
{
	TAILQ_REMOVE(&fetches->searches, want, link);
	fetches->count--;
	free(want->askers);
	free(want);
}

void fetch_close(struct fetches *fetches)
{
	struct chunk_search *want, *next;

	TAILQ_FOREACH_SAFE (want, &fetches->searches, link, next)
		discard(fetches, want);
}

enum fetch_miss fetch_chunk(struct fetches *fetches, file_id file, uint64_t chunk, uint32_t flags)
{
	struct chunk_search *want =
		obtain(fetches, file, chunk, flags & FETCH_BACKGROUND ? WANTS_MAX / 8 : WANTS_MAX);

	if (!want)
		return MISS_NONE;
	want->stirred |= !want->searching;
	want->searching = true;
	want->verify |= flags & FETCH_VERIFY;
	return want->miss;
}

bool fetch_needs(const struct fetches *fetches, file_id file, const struct extent *extent)
{
	const struct chunk_search *want;

	TAILQ_FOREACH (want, &fetches->searches, link)
		if (want->file == file && extent->end > want->chunk * CHUNK &&
		    extent->start < (want->chunk + 1) * CHUNK)
			return true;
	return false;
}

void fetch_prefetch(struct fetches *fetches, file_id file, uint64_t offset, uint64_t size, uint32_t flags)
{
	for (uint64_t chunk = offset / CHUNK;
	     chunk * CHUNK < offset + size && chunk < offset / CHUNK + WANTS_MAX; chunk++)
		if ((flags & FETCH_VERIFY) ||
		    content_check(fetches->replica, file, chunk * CHUNK, (chunk + 1) * CHUNK, false) != 0)
			fetch_chunk(fetches, file, chunk, flags);
}

/* What can be read from `at` on. It lowers `*until` if there are more than `most` extents before it.
 * False if some of it is on its way from the disk. */
static bool gather(struct fetches *fetches, const struct chunk_search *want, uint64_t at, uint64_t *until,
		   size_t most, struct wire *runs)
{
	uint64_t end = *until;
	struct extent extent;
	bool ready = true;

	for (; at < end && content_next(fetches->replica, want->file, at, &extent) && extent.start < end;
	     at = extent.end) {
		if (most-- == 0) {
			*until = at;
			break;
		}
		struct run run = {.offset = GREATER(at, extent.start), .stamp = extent.stamp};
		int error = content_read(fetches->replica, &extent, &run.bytes);

		ready &= error != -EAGAIN;
		if (error == -EIO)
			fetch_chunk(fetches, want->file, want->chunk, FETCH_VERIFY);
		/* At level 1, a chunk of single bytes from as many records may not fit in a message. */
		if (error || runs->out->size > MESSAGE_MAX - 2 * DISK_BLOB_MAX)
			continue;
		run.bytes = slice_of(run.bytes.data + (run.offset - extent.start),
				     LESSER(end, extent.end) - run.offset);
		wire_run(runs, &run);
	}
	return ready;
}

static void gather_holes(struct replica *replica, const struct chunk_search *want, uint64_t at,
			 uint64_t until, struct wire *runs)
{
	uint64_t end = LESSER(until, FILE_SIZE_MAX);
	struct extent extent;

	for (; at < end && runs->out->size < MESSAGE_MAX - DISK_BLOB_MAX / 2; at = extent.end) {
		if (!content_next(replica, want->file, at, &extent))
			extent.start = extent.end = FILE_SIZE_MAX;
		if (extent.start > at)
			wire_run(runs, &(struct run){.offset = at, .hole = extent.start - at});
	}
}

static void send_answer(struct fetches *fetches, peer_id to, file_id file, uint64_t chunk,
			enum fetch_miss miss, struct slice runs, uint64_t next_part)
{
	struct inode inode = {0};

	replica_stat(fetches->replica, file, &inode);
	route_send(fetches->routes, to,
		   &(struct message){.kind = MESSAGE_FETCHED,
				     .stream = inode.edited.stream,
				     .fetch = {.file = file,
					       .chunk = chunk,
					       .part = next_part,
					       .edited = inode.edited.at,
					       .miss = miss,
					       .runs = runs}});
}

/* Returns whether the asker is done with. */
static bool answer(struct fetches *fetches, const struct chunk_search *want, const struct asker *asker,
		   bool whole)
{
	bool subscriber = view_role(fetches->env->view, asker->peer)->needs_host;

	if (!contact_of(fetches->contacts, asker->peer)->linked ||
	    (subscriber && !hosting_has(fetches->hosting, asker->peer)))
		return true;
	if ((asker->patient && !whole && !want->miss) ||
	    route_backlog(fetches->routes, asker->peer, LANE_BULK) > BACKLOG_MAX ||
	    (subscriber && !hosting_flush(fetches->hosting, asker->peer)))
		return false;
	struct wire runs = wire_writer();
	uint64_t start = want->chunk * CHUNK, from = start + GREATER(asker->part, 1) - 1,
		 until = start + CHUNK;
	bool ready = gather(fetches, want, from, &until, asker->part ? ANSWER_EXTENTS : SIZE_MAX, &runs);
	struct inode inode;

	if (ready && subscriber && replica_stat(fetches->replica, want->file, &inode) == 0)
		gather_holes(fetches->replica, want, from, until, &runs);

	if (ready)
		send_answer(fetches, asker->peer, want->file, want->chunk,
			    asker->patient ? want->miss : MISS_NONE, buffer_slice(runs.out),
			    until < start + CHUNK ? until - start + 1 : 0);
	buffer_unref(wire_finish(&runs));
	return ready;
}

/* A search that fails reports the most hopeful of the misses that it has met. */
static void note_miss(struct chunk_search *want, enum fetch_miss miss)
{
	static const int hope[MISSES] = {[MISS_LOST] = 1, [MISS_GONE] = 2, [MISS_AWAY] = 3, [MISS_EARLY] = 4};

	if (hope[miss] > hope[want->outlook])
		want->outlook = miss;
}

static bool is_near(const struct env *env, const struct stream *stream, peer_id other)
{
	return view_holds_whole(env->view, stream->config, other);
}

/* The parent; then in one lap of all peers those that hold the stream whole, and in a second the rest. */
static peer_id next_source(struct fetches *fetches, struct chunk_search *want, const struct stream *stream)
{
	uint32_t count = fetches->env->view->member_count;

	if (want->tried++ == 0) {
		want->first = env_random(fetches->env, count);
		peer_id parent = fetches->source->nearest(fetches->source, stream);

		if (!stream->whole && parent)
			return parent;
	}
	if (fetches->source->exclusive) {
		if (want->tried == 1)
			want->outlook = fetches->source->expected(fetches->source) ? MISS_EARLY : MISS_AWAY;
		return 0;
	}
	for (want->tried = GREATER(want->tried, 2); want->tried < 2 + 2 * count; want->tried++) {
		peer_id other = (want->first + want->tried) % count + 1;
		const struct member *member = view_member(fetches->env->view, other);

		if (other == fetches->env->self || !member_in_trees(member) ||
		    member->state == MEMBER_REMOVED ||
		    is_near(fetches->env, stream, other) != (want->tried < 2 + count))
			continue;
		if (contacts_hear(fetches->contacts, other))
			return other;
		if (member_present(member))
			note_miss(want, MISS_AWAY);
		else if (!member->read_only) /* A recovery spares it, though it may never be back. */
			note_miss(want, MISS_GONE);
	}
	return 0;
}

static void ask(struct fetches *fetches, struct chunk_search *want, uint64_t part)
{
	want->since = fetches->env->now;
	want->part = part;
	route_send(fetches->routes, want->source,
		   &(struct message){.kind = MESSAGE_FETCH,
				     .fetch = {.file = want->file,
					       .chunk = want->chunk,
					       .part = part,
					       .recursive = want->tried == 1}});
}

static void search(struct fetches *fetches, struct chunk_search *want, const struct inode *inode)
{
	const struct stream *stream = streams_get(fetches->streams, inode->stream);

	want->since = fetches->env->now;
	want->source = stream ? next_source(fetches, want, stream) : 0;
	if (want->source) {
		ask(fetches, want, fetches->env->view->level >= LEVEL_2);
	} else {
		want->miss = stream ? want->outlook : MISS_EARLY;
		fetches->env->progress++;
	}
}

/* Returns whether it is over. */
static bool pursue(struct fetches *fetches, struct chunk_search *want)
{
	uint64_t from = want->chunk * CHUNK;
	struct inode inode;
	int state = replica_stat(fetches->replica, want->file, &inode) == 0
			    ? content_check(fetches->replica, want->file, from, from + CHUNK, want->verify)
			    : 0;

	for (uint32_t i = want->asker_count; i-- > 0;)
		if (answer(fetches, want, &want->askers[i], state == 0))
			want->askers[i] = want->askers[--want->asker_count];
	if (state && state != -EAGAIN && want->searching && !want->source && !want->miss)
		search(fetches, want, &inode);
	want->stirred = state == -EAGAIN || (want->asker_count && !want->source);
	if (want->asker_count)
		return false;
	return state == 0 || !want->searching || (want->miss && fetches->env->now - want->since >= MISS_TIME);
}

void fetch_run(struct fetches *fetches)
{
	struct chunk_search *want, *next;

	TAILQ_FOREACH_SAFE (want, &fetches->searches, link, next) {
		if (want->stirred && !fetches->env->disk->busy(fetches->env->disk) && pursue(fetches, want)) {
			discard(fetches, want);
			fetches->env->progress++;
		}
	}
}

void fetch_tick(struct fetches *fetches)
{
	struct chunk_search *want;

	TAILQ_FOREACH (want, &fetches->searches, link) {
		want->stirred = true;
		if (!want->source ||
		    (contacts_hear(fetches->contacts, want->source) &&
		     fetches->env->now - GREATER(want->since, fetches->answered) < ANSWER_TIME &&
		     fetches->env->now - want->since < 6 * ANSWER_TIME &&
		     fetches->source->accepts(fetches->source, want->source)))
			continue;
		note_miss(want, fetches->source->exclusive ? MISS_EARLY : MISS_AWAY);
		want->source = 0;
	}
}

static void receive_question(struct fetches *fetches, peer_id from, const struct message *message)
{
	const struct fetch *fetch = &message->fetch;
	struct chunk_search *want = member_in_trees(view_member(fetches->env->view, fetches->env->self)) &&
						    replica_readable(fetches->replica)
					    ? obtain(fetches, fetch->file, fetch->chunk, WANTS_MAX / 4 * 3)
					    : NULL;
	uint32_t index = 0;

	if (!want) {
		send_answer(fetches, from, fetch->file, fetch->chunk, MISS_EARLY, slice_of_text(""), 0);
		return;
	}
	while (index < want->asker_count && want->askers[index].peer != from)
		index++;
	if (index == want->asker_count)
		want->askers = reallocate(want->askers, ++want->asker_count, sizeof(*want->askers));
	want->askers[index] =
		(struct asker){from, message->fetch.recursive, LESSER(message->fetch.part, CHUNK)};
	want->searching |= message->fetch.recursive;
	want->stirred = true;
	hosting_follow(fetches->hosting, from, fetch->file, true);
}

static int take_runs(struct fetches *fetches, const struct chunk_search *want, struct slice bytes)
{
	struct wire runs = wire_reader(bytes);
	struct inode inode;
	bool took = false;

	if (replica_stat(fetches->replica, want->file, &inode) != 0 || S_ISDIR(inode.mode))
		return 0;
	uint64_t lacking = inode.lacking, allocated = inode.allocated;

	while (runs.rest.size) {
		struct run run;

		wire_run(&runs, &run);
		/* An edge knows no stamps. Its host answers in the state that it has last reported. */
		if (!runs.failed && run.hole && fetches->replica->sparse)
			took |= content_clear(fetches->replica, &inode, run.offset, run.offset + run.hole,
					      SIZE_MAX) > 0;
		else if (!runs.failed)
			took |= content_fill(fetches->replica, &inode, run.offset, run.bytes,
					     fetches->replica->sparse ? (struct stamp){0} : run.stamp,
					     want->verify);
	}
	if (took) {
		fetches->repairs += lacking == inode.lacking;
		inode.allocated = allocated;
		inode_save(fetches->replica, &inode);
		cache_renew(fetches->cache, &inode);
		fetches->answered = fetches->env->now;
	}
	return runs.failed ? -EPROTO : 0;
}

int fetch_receive(struct fetches *fetches, peer_id from, const struct message *message)
{
	if (message->kind == MESSAGE_FETCH) {
		receive_question(fetches, from, message);
		return 0;
	}
	struct chunk_search *want = find(fetches, message->fetch.file, message->fetch.chunk);

	if (!want || want->source != from)
		return 0;
	bool usable = replica_readable(fetches->replica) && fetches->source->accepts(fetches->source, from) &&
		      fetches->env->disk->room(fetches->env->disk) > ROOM_RESERVED / 4;

	if (usable && want->part && message->fetch.part > want->part && message->fetch.part <= CHUNK) {
		ask(fetches, want, message->fetch.part);
		fetches->answered = fetches->env->now;
	} else {
		want->source = 0;
		want->stirred = true;
	}
	note_miss(want, message->fetch.miss);
	if (!usable ||
	    !stamp_reached(fetches->streams, (struct stamp){message->stream, message->fetch.edited}))
		want->outlook = MISS_EARLY;
	return usable ? take_runs(fetches, want, message->fetch.runs) : 0;
}

void fetch_open(struct fetches *fetches)
{
	TAILQ_INIT(&fetches->searches);
}

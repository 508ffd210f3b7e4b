/* Searches for chunks of content, and answers the searches of other peers. */
#include "core/cache/fetch.h"

#include "core/hosting/update_flow.h"
#include "core/replica/inodes.h"
#include "core/runtime/budget.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#define SEARCHES_MAX 512 /* Other peers may use three quarters of them. */
/* The limit on background searches rises with each answer that takes less than BACKGROUND_DELAY and two round
 * trips, and is halved when they take longer. */
#define BACKGROUND_MIN 2
#define BACKGROUND_FIRST 8
#define BACKGROUND_MAX 96
#define BACKGROUND_DELAY MILLISECONDS(300)
#define LOST_FILES_MAX 1000 /* Further ones are not counted. */
/* A source is given up after this long in which no source has brought anything. */
#define ANSWER_TIMEOUT SECONDS(10)
#define PAUSE_AFTER_MISS MILLISECONDS(100) /* Before a search that has failed may begin again. */
/* An answer waits while more than this is queued on its link. */
#define BACKLOG_MAX MIB
#define ANSWER_EXTENTS 4096 /* A chunk with more is answered in parts. */

/* A peer that has asked this one for a chunk. */
struct chunk_requester {
	peer_id peer;
	bool recursive; /* It waits for this peer to fetch the chunk first. */
	uint64_t part;  /* As in its request; see struct fetch. */
};

/* A chunk that this peer wants, or that other peers have asked it for. */
struct chunk_search {
	TAILQ_ENTRY(chunk_search) link;
	file_id file;
	uint64_t chunk;
	/* `verify` is FETCH_VERIFY. Without `must_fetch`, requesters get only what is here. */
	bool verify, must_fetch;
	bool background;              /* It counts in `background_count`. */
	bool needs_step;              /* Something has happened since the last step. */
	peer_id source;               /* The peer whose answer is awaited, or 0. */
	uint64_t part;                /* As in the request to that peer. */
	uint32_t tried, random_start; /* The state of next_source(). */
	uint64_t began_in;            /* The index of the view in which the search began. */
	usec began, awaited_since;    /* As in struct wanted_chunk. */
	usec since;                   /* When the request was sent, or the search failed. */
	/* The most hopeful miss so far, and the one with which the search has failed, if it has. */
	enum fetch_miss best_miss, miss;
	uint32_t requester_count;
	struct chunk_requester *requesters;
};

/* Consecutive bytes of a chunk that one record wrote. An answer is a list of these. */
struct byte_run {
	uint64_t offset;
	struct stamp stamp;
	struct slice bytes;
	uint64_t hole; /* Only for an edge: the length of a hole, in place of `bytes`. */
};

static void wire_byte_run(struct wire *wire, struct byte_run *run)
{
	wire_u64(wire, &run->offset);
	wire_stamp(wire, &run->stamp);
	wire_slice(wire, &run->bytes, DISK_BLOB_MAX);
	wire_u64(wire, &run->hole);
	wire_require(wire, run->offset <= FILE_SIZE_MAX && run->hole <= FILE_SIZE_MAX);
}

static struct chunk_search *find_search(const struct fetches *fetches, file_id file, uint64_t chunk)
{
	struct chunk_search *search;

	TAILQ_FOREACH (search, &fetches->searches, link)
		if (search->file == file && search->chunk == chunk)
			return search;
	return NULL;
}

static struct chunk_search *find_or_add_search(struct fetches *fetches, file_id file, uint64_t chunk,
					       uint32_t most)
{
	struct chunk_search *search = find_search(fetches, file, chunk);

	if (search || fetches->count >= most)
		return search;
	search = duplicate(&(struct chunk_search){.file = file,
						  .chunk = chunk,
						  .needs_step = true,
						  .began = fetches->env->now,
						  .began_in = fetches->env->view->index,
						  .best_miss = MISS_LOST},
			   sizeof(*search));
	TAILQ_INSERT_TAIL(&fetches->searches, search, link);
	fetches->count++;
	env_wake(fetches->env, fetches->env->now);
	return search;
}

static void remove_search(struct fetches *fetches, struct chunk_search *search)
{
	TAILQ_REMOVE(&fetches->searches, search, link);
	fetches->count--;
	fetches->background_count -= search->background;
	free(search->requesters);
	free(search);
}

void fetch_close(struct fetches *fetches)
{
	struct chunk_search *search, *next;

	TAILQ_FOREACH_SAFE (search, &fetches->searches, link, next)
		remove_search(fetches, search);
	id_map_clear(&fetches->lost);
}

static bool background_is_full(const struct fetches *fetches, uint32_t flags)
{
	return (flags & FETCH_BACKGROUND) && fetches->background_count >= fetches->background_max;
}

enum fetch_miss fetch_chunk(struct fetches *fetches, file_id file, uint64_t chunk, uint32_t flags)
{
	struct chunk_search *search = find_or_add_search(
		fetches, file, chunk, background_is_full(fetches, flags) ? 0 : SEARCHES_MAX);

	if (!search)
		return MISS_NONE;
	if ((flags & FETCH_BACKGROUND) && !search->must_fetch) {
		search->background = true;
		fetches->background_count++;
	}
	search->needs_step |= !search->must_fetch;
	search->must_fetch = true;
	if (!(flags & (FETCH_BACKGROUND | FETCH_AHEAD)) && !search->awaited_since)
		search->awaited_since = fetches->env->now;
	search->verify |= flags & FETCH_VERIFY;
	/* The peer that was down may be back. */
	return search->miss == MISS_DOWN && search->began_in != fetches->env->view->index ? MISS_TRY_AGAIN
											  : search->miss;
}

bool fetch_needs(const struct fetches *fetches, file_id file, const struct extent *extent)
{
	const struct chunk_search *search;

	TAILQ_FOREACH (search, &fetches->searches, link)
		if (search->file == file && extent->end > search->chunk * CHUNK &&
		    extent->start < (search->chunk + 1) * CHUNK)
			return true;
	return false;
}

void fetch_prefetch(struct fetches *fetches, file_id file, uint64_t offset, uint64_t size, uint32_t flags)
{
	for (uint64_t chunk = offset / CHUNK;
	     chunk * CHUNK < offset + size && chunk < offset / CHUNK + SEARCHES_MAX &&
	     !background_is_full(fetches, flags);
	     chunk++)
		if ((flags & FETCH_VERIFY) ||
		    content_check(fetches->replica, file, chunk * CHUNK, (chunk + 1) * CHUNK, false) != 0)
			fetch_chunk(fetches, file, chunk, flags | FETCH_AHEAD);
}

void fetch_note_slow_link(struct fetches *fetches, peer_id source)
{
	const struct chunk_search *search;

	TAILQ_FOREACH (search, &fetches->searches, link)
		if (search->source == source)
			fetches->answered_at = fetches->env->now;
}

void fetch_resume(struct fetches *fetches, file_id file, uint64_t chunk)
{
	struct chunk_search *search = find_search(fetches, file, chunk);

	if (search) {
		search->needs_step = true;
		env_wake(fetches->env, fetches->env->now);
	}
}

/* Encode the bytes that can be read from `at` on. This lowers `*until` if there are more than `most` extents
 * before it. Returns false if some of the bytes are still on their way from the disk. */
static bool write_runs(struct fetches *fetches, const struct chunk_search *search, uint64_t at,
		       uint64_t *until, size_t most, struct wire *runs)
{
	uint64_t end = *until;
	struct extent extent;
	bool ready = true, verified = search->verify;

	for (; at < end && content_next(fetches->replica, search->file, at, &extent) && extent.start < end;
	     at = extent.end) {
		if (most-- == 0) {
			*until = at;
			break;
		}
		struct byte_run run = {.offset = GREATER(at, extent.start), .stamp = extent.stamp};
		int error = content_read(fetches->replica, &extent, &run.bytes);

		/* An answer waits for damage to be repaired, or to be found beyond repair. */
		ready &= error != -EAGAIN && (error != -EIO || verified);
		if (error == -EIO)
			fetch_chunk(fetches, search->file, search->chunk, FETCH_VERIFY);
		/* At level 1, a chunk of single bytes from as many records may not fit in a message. */
		if (error || runs->out->size > MESSAGE_MAX - 2 * DISK_BLOB_MAX)
			continue;
		run.bytes = slice_of(run.bytes.data + (run.offset - extent.start),
				     LESSER(end, extent.end) - run.offset);
		wire_byte_run(runs, &run);
	}
	return ready;
}

static void write_holes(struct replica *replica, const struct chunk_search *search, uint64_t at,
			uint64_t until, struct wire *runs)
{
	uint64_t end = LESSER(until, FILE_SIZE_MAX);
	struct extent extent;

	for (; at < end && runs->out->size < MESSAGE_MAX - DISK_BLOB_MAX / 2; at = extent.end) {
		if (!content_next(replica, search->file, at, &extent))
			extent.start = extent.end = FILE_SIZE_MAX;
		if (extent.start > at)
			wire_byte_run(runs, &(struct byte_run){.offset = at, .hole = extent.start - at});
	}
}

static void send_answer(struct fetches *fetches, peer_id to, file_id file, uint64_t chunk,
			enum fetch_miss miss, struct slice runs, uint64_t next_part)
{
	struct inode inode = {0};

	fetches->served_bytes += runs.size;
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

/* Returns whether the requester needs nothing more: it has been answered, or it is gone. `complete` says that
 * this peer has all of the chunk. */
static bool try_answer(struct fetches *fetches, const struct chunk_search *search,
		       const struct chunk_requester *requester, bool complete)
{
	bool subscriber = view_role(fetches->env->view, requester->peer)->needs_host;

	if (!contact_of(fetches->contacts, requester->peer)->has_route ||
	    (subscriber && !hosting_has(fetches->hosting, requester->peer)))
		return true;
	if ((requester->recursive && !complete && !search->miss) ||
	    route_backlog(fetches->routes, requester->peer, LANE_BULK) > BACKLOG_MAX ||
	    (subscriber && !hosting_flush(fetches->hosting, requester->peer)))
		return false;
	struct wire runs = wire_writer();
	uint64_t start = search->chunk * CHUNK, from = start + GREATER(requester->part, 1) - 1,
		 until = start + CHUNK;
	bool ready =
		write_runs(fetches, search, from, &until, requester->part ? ANSWER_EXTENTS : SIZE_MAX, &runs);
	struct inode inode;

	if (ready && subscriber && replica_stat(fetches->replica, search->file, &inode) == 0)
		write_holes(fetches->replica, search, from, until, &runs);
	if (ready)
		send_answer(fetches, requester->peer, search->file, search->chunk,
			    requester->recursive ? search->miss : MISS_NONE, buffer_slice(runs.out),
			    until < start + CHUNK ? until - start + 1 : 0);
	buffer_unref(wire_finish(&runs));
	return ready;
}

/* A search that fails reports the most hopeful of the misses that it has met. */
static void note_miss(struct chunk_search *search, enum fetch_miss miss)
{
	static const int rank[MISSES] = {
		[MISS_LOST] = 1, [MISS_DOWN] = 2, [MISS_UNREACHABLE] = 3, [MISS_TRY_AGAIN] = 4};

	if (rank[miss] > rank[search->best_miss])
		search->best_miss = miss;
}

static bool likely_has(const struct env *env, const struct stream *stream, peer_id other)
{
	return view_takes_data(env->view, stream->config, other);
}

/* The next peer to ask, or 0 if none is left. First comes the nearest source. Then come two laps over all
 * peers from a random start: one for those that take all of the stream's data, and one for the rest. A file
 * that is about to move here is not taken from the nearest source, which would fill its cache for nothing. */
static peer_id next_source(struct fetches *fetches, struct chunk_search *search, const struct stream *stream)
{
	uint32_t count = fetches->env->view->member_count;

	if (search->tried++ == 0) {
		search->random_start = env_random(fetches->env, count);
		peer_id parent = fetches->source->nearest(fetches->source, stream);

		if (!stream->whole && parent && !id_map_get(&fetches->cache->arriving, search->file))
			return parent;
	}
	if (fetches->source->exclusive) {
		if (search->tried == 1)
			search->best_miss = fetches->source->expected(fetches->source) ? MISS_TRY_AGAIN
										       : MISS_UNREACHABLE;
		return 0;
	}
	for (search->tried = GREATER(search->tried, 2); search->tried < 2 + 2 * count; search->tried++) {
		peer_id other = (search->random_start + search->tried) % count + 1;
		const struct member *member = view_member(fetches->env->view, other);

		if (other == fetches->env->self || !member_in_trees(member) ||
		    member->state == MEMBER_REMOVED ||
		    likely_has(fetches->env, stream, other) != (search->tried < 2 + count))
			continue;
		if (contacts_reach(fetches->contacts, other))
			return other;
		if (member_present(member))
			note_miss(search, MISS_UNREACHABLE);
		/* A read-only member is not waited for: a recovery does not remove it, though it may never be
		 * back. */
		else if (!member->read_only)
			note_miss(search, MISS_DOWN);
	}
	return 0;
}

static void send_fetch(struct fetches *fetches, struct chunk_search *search, uint64_t part)
{
	search->since = fetches->env->now;
	search->part = part;
	route_send(fetches->routes, search->source,
		   &(struct message){.kind = MESSAGE_FETCH,
				     .fetch = {.file = search->file,
					       .chunk = search->chunk,
					       .part = part,
					       .recursive = search->tried == 1}});
}

static void fail_search(struct fetches *fetches, struct chunk_search *search, enum fetch_miss miss)
{
	search->miss = miss;
	search->since = fetches->env->now;
	fetches->env->progress++;
}

static void ask_next_source(struct fetches *fetches, struct chunk_search *search, const struct inode *inode)
{
	const struct stream *stream = streams_get(fetches->streams, inode->stream);

	search->source = stream ? next_source(fetches, search, stream) : 0;
	if (search->source) {
		send_fetch(fetches, search, fetches->env->view->level >= LEVEL_2);
	} else {
		fail_search(fetches, search, stream ? search->best_miss : MISS_TRY_AGAIN);
		if (search->miss == MISS_LOST && inode->names &&
		    id_map_size(&fetches->lost) < LOST_FILES_MAX &&
		    session_member(fetches->env)->condition != CONDITION_BEHIND)
			id_map_set(&fetches->lost, search->file,
				   (uint32_t)LESSER(search->chunk + 1, UINT32_MAX));
	}
}

static bool is_shared(struct fetches *fetches, const struct chunk_search *search)
{
	return !search->verify && !search->tried &&
	       fetches->share(fetches, &(struct wanted_chunk){search->file, search->chunk, search->began,
							      search->awaited_since});
}

/* Answer the requesters that can be answered, and ask a source if need be. Returns whether the search is
 * over. */
static bool step_search(struct fetches *fetches, struct chunk_search *search)
{
	uint64_t from = search->chunk * CHUNK;
	struct inode inode;
	int state =
		replica_stat(fetches->replica, search->file, &inode) == 0
			? content_check(fetches->replica, search->file, from, from + CHUNK, search->verify)
			: 0;

	for (uint32_t i = search->requester_count; i-- > 0;)
		if (try_answer(fetches, search, &search->requesters[i], state == 0))
			search->requesters[i] = search->requesters[--search->requester_count];
	if (state && state != -EAGAIN && search->must_fetch && !search->source && !search->miss &&
	    !is_shared(fetches, search))
		ask_next_source(fetches, search, &inode);
	search->needs_step = state == -EAGAIN || (search->requester_count && !search->source);
	if (search->requester_count)
		return false;
	return state == 0 || !search->must_fetch ||
	       (search->miss && fetches->env->now - search->since >= PAUSE_AFTER_MISS);
}

void fetch_run(struct fetches *fetches)
{
	struct chunk_search *search, *next;

	TAILQ_FOREACH_SAFE (search, &fetches->searches, link, next) {
		if (search->needs_step && !fetches->env->disk->busy(fetches->env->disk) &&
		    step_search(fetches, search)) {
			remove_search(fetches, search);
			fetches->env->progress++;
		}
	}
}

void fetch_tick(struct fetches *fetches)
{
	struct chunk_search *search;

	TAILQ_FOREACH (search, &fetches->searches, link) {
		search->needs_step = true;
		if (!search->source ||
		    (contacts_reach(fetches->contacts, search->source) &&
		     fetches->env->now - GREATER(search->since, fetches->answered_at) < ANSWER_TIMEOUT &&
		     fetches->env->now - search->since < SLOW_LINK_TIMEOUTS * ANSWER_TIMEOUT &&
		     fetches->source->accepts(fetches->source, search->source)))
			continue;
		note_miss(search, fetches->source->exclusive ? MISS_TRY_AGAIN : MISS_UNREACHABLE);
		search->source = 0;
	}
}

static void receive_fetch(struct fetches *fetches, peer_id from, const struct message *message)
{
	const struct fetch *fetch = &message->fetch;
	struct chunk_search *search =
		member_in_trees(view_member(fetches->env->view, fetches->env->self)) &&
				replica_readable(fetches->replica)
			? find_or_add_search(fetches, fetch->file, fetch->chunk, SEARCHES_MAX / 4 * 3)
			: NULL;
	uint32_t index = 0;

	if (!search) {
		send_answer(fetches, from, fetch->file, fetch->chunk, MISS_TRY_AGAIN, slice_of_text(""), 0);
		return;
	}
	while (index < search->requester_count && search->requesters[index].peer != from)
		index++;
	if (index == search->requester_count)
		search->requesters = reallocate(search->requesters, ++search->requester_count,
						sizeof(*search->requesters));
	search->requesters[index] =
		(struct chunk_requester){from, message->fetch.recursive, LESSER(message->fetch.part, CHUNK)};
	search->must_fetch |= message->fetch.recursive;
	search->needs_step = true;
	hosting_follow(fetches->hosting, from, fetch->file, true);
}

/* `lacking` and `allocated` are the inode's `missing` and `allocated` from before. */
static void save_filled(struct fetches *fetches, struct inode *inode, uint64_t lacking, uint64_t allocated)
{
	fetches->repairs += lacking == inode->missing;
	fetches->bytes += lacking - LESSER(lacking, inode->missing);
	inode->allocated = allocated;
	inode_save(fetches->replica, inode);
	cache_move_to_back(fetches->cache, inode);
	fetches->answered_at = fetches->env->now;
}

static void adjust_background(struct fetches *fetches, usec asked_at, usec round_trip)
{
	usec allowed = BACKGROUND_DELAY + 2 * round_trip;

	if (fetches->env->now - asked_at <= allowed) {
		fetches->background_max += background_is_full(fetches, FETCH_BACKGROUND) &&
					   fetches->background_max < BACKGROUND_MAX;
	} else if (asked_at > fetches->background_lowered_at) {
		fetches->background_max = GREATER(fetches->background_max / 2, BACKGROUND_MIN);
		fetches->background_lowered_at = fetches->env->now;
	}
}

static int store_runs(struct fetches *fetches, const struct chunk_search *search, struct slice bytes)
{
	struct wire runs = wire_reader(bytes);
	struct inode inode;
	bool stored = false;

	if (replica_stat(fetches->replica, search->file, &inode) != 0 || S_ISDIR(inode.mode))
		return 0;
	uint64_t lacking = inode.missing, allocated = inode.allocated;

	while (runs.rest.size) {
		struct byte_run run;

		wire_byte_run(&runs, &run);
		/* An edge knows no stamps. Its host answers in the state that it has last reported. */
		if (!runs.failed && run.hole && fetches->replica->sparse)
			stored |= content_clear(fetches->replica, &inode, run.offset, run.offset + run.hole,
						SIZE_MAX) > 0;
		else if (!runs.failed)
			stored |= content_fill(fetches->replica, &inode, run.offset, run.bytes,
					       fetches->replica->sparse ? (struct stamp){0} : run.stamp,
					       search->verify);
	}
	if (stored)
		save_filled(fetches, &inode, lacking, allocated);
	return runs.failed ? -EPROTO : 0;
}

static bool has_room(const struct fetches *fetches, const struct chunk_search *search)
{
	return (search->background && !search->verify ? room_for_copies : room_for_reads)(fetches->env);
}

void fetch_store(struct fetches *fetches, file_id file, uint64_t offset, struct slice bytes, usec round_trip)
{
	struct chunk_search *search = find_search(fetches, file, offset / CHUNK);
	struct inode inode;
	bool stored = false;

	if (!search || replica_stat(fetches->replica, file, &inode) != 0 || S_ISDIR(inode.mode))
		return;
	if (!has_room(fetches, search)) {
		fail_search(fetches, search, MISS_TRY_AGAIN);
		return;
	}
	uint64_t lacking = inode.missing, allocated = inode.allocated;

	for (size_t done = 0; done < bytes.size; done += DISK_BLOB_MAX)
		stored |= content_fill(fetches->replica, &inode, offset + done,
				       slice_of(bytes.data + done, LESSER(DISK_BLOB_MAX, bytes.size - done)),
				       (struct stamp){0}, false);
	if (!stored)
		return;
	save_filled(fetches, &inode, lacking, allocated);
	if (search->background)
		adjust_background(fetches, search->began, round_trip);
	fetch_resume(fetches, file, offset / CHUNK);
}

int fetch_receive(struct fetches *fetches, peer_id from, const struct message *message)
{
	if (message->kind == MESSAGE_FETCH) {
		receive_fetch(fetches, from, message);
		return 0;
	}
	struct chunk_search *search = find_search(fetches, message->fetch.file, message->fetch.chunk);

	if (!search || search->source != from)
		return 0;
	bool usable = replica_readable(fetches->replica) && fetches->source->accepts(fetches->source, from) &&
		      has_room(fetches, search);

	if (search->background)
		adjust_background(fetches, search->since,
				  contact_of(fetches->contacts, from)->least_round_trip);

	if (usable && search->part && message->fetch.part > search->part && message->fetch.part <= CHUNK) {
		send_fetch(fetches, search, message->fetch.part);
		fetches->answered_at = fetches->env->now;
	} else {
		search->source = 0;
		search->needs_step = true;
	}
	note_miss(search, message->fetch.miss);
	/* A host that reports no miss has sent all. What an edge lacks after that has been written since. */
	if (!usable || (fetches->source->exclusive && message->fetch.miss == MISS_NONE) ||
	    !stamp_reached(fetches->streams, (struct stamp){message->stream, message->fetch.edited}))
		search->best_miss = MISS_TRY_AGAIN;
	return usable ? store_runs(fetches, search, message->fetch.runs) : 0;
}

void fetch_open(struct fetches *fetches)
{
	TAILQ_INIT(&fetches->searches);
	fetches->background_max = BACKGROUND_FIRST;
}

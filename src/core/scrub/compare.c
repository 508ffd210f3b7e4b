/* Takes batches of parts through their rounds, and counts the results by file. */
#include "core/scrub/compare.h"

#include "core/replica/lookup.h"
#include "core/scrub/digests.h"
#include "core/scrub/majority.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#define BATCH_COST ((int64_t)(8 * MIB))
#define READ_AHEAD (2 * MIB)
/* The pauses between the tries of a part that changes add up to more than a record needs to become stable. */
#define TRIES_MAX 4
#define RETRY_PAUSE MILLISECONDS(400)
#define REPAIRS_MAX 3 /* Attempts for one part. */
/* A peer is asked no more once its answers have taken DELAY_MAX longer in all than ANSWER_TIME each. */
#define ANSWER_TIME SECONDS(1)
#define DELAY_MAX SECONDS(10)

/* What has been found in a part, or in all parts of a file. */
enum finding {
	FOUND_HERE = 1,       /* This replica was outvoted. */
	FOUND_UNREPAIRED = 2, /* It has not been seen to agree since. */
	FOUND_ELSEWHERE = 4,  /* Another replica differs from this one. */
	FOUND_NOT_COMPARED = 8,
};

/* A range of a file that is to be compared. It is usually one part, but a repair or a change can lengthen its
 * encoding, and then it takes several. */
struct check {
	struct part part; /* The part at its start, as it was last read here. */
	uint64_t end;
	enum { CHECK_DUE, CHECK_READ, CHECK_OUTVOTED, CHECK_DONE } state;
	uint32_t tries, repairs;
	uint32_t findings; /* enum finding */
	struct digest_set set;
};

struct compare_job {
	struct comparer with;
	struct scrub *scrub;
	uint64_t call_id;
	enum { STAGE_FILLING, STAGE_READING, STAGE_ASKING, STAGE_REPAIRING } stage;
	usec due; /* The next round does not begin before then. */

	/* Files that are made after the start, and what files grow by, are left out, so that the walk
	 * ends. */
	struct vector started;
	file_id walked;   /* The highest file that has been begun. */
	struct part next; /* Where the next check starts. Its file is 0 between files. */
	uint64_t limit;   /* The size of that file, or its last cookie, when it was begun. */

	uint32_t count, at; /* The checks of the batch, and the one that the stage has reached. */
	int64_t cost;
	struct check checks[PARTS_MAX];
	file_id counted;   /* The last file of the batches before. */
	uint32_t findings; /* About that file. */

	position round;
	usec asked_at;
	struct id_map awaited;   /* The peers that are yet to answer in this round. */
	struct id_map delays_ms; /* By peer; see DELAY_MAX. */
	bool fetching;           /* The check at `at` has asked for its encoding. */
	struct repair repair;
};

struct compare_job *compare_start(struct comparer *comparer, struct scrub *scrub, uint64_t call_id)
{
	struct compare_job *job = allocate(sizeof(*job));

	job->with = *comparer;
	job->scrub = scrub;
	job->call_id = call_id;
	EACH_STREAM (comparer->streams, stream)
		vector_set(&job->started, stream->id, stream->applied);
	return job;
}

void compare_free(struct compare_job *job)
{
	vector_clear(&job->started);
	id_map_clear(&job->awaited);
	id_map_clear(&job->delays_ms);
	repair_close(&job->repair);
	free(job);
}

static void note_difference(struct scrub *scrub, file_id file, peer_id peer, enum difference_state state)
{
	for (uint32_t i = 0; i < scrub->listed_count; i++)
		if (scrub->listed[i].file == file && scrub->listed[i].peer == peer)
			return;
	if (scrub->listed_count < SCRUB_NAMED_MAX)
		scrub->listed[scrub->listed_count++] = (struct difference){file, peer, state};
}

static void note_skipped(struct scrub *scrub, peer_id peer)
{
	if (!peers_include(scrub->skipped, scrub->skipped_count, peer) &&
	    scrub->skipped_count < SCRUB_SKIPPED_MAX)
		scrub->skipped[scrub->skipped_count++] = peer;
}

/* Count the file of the last checks, and go on to `file`. */
static void count_file(struct compare_job *job, file_id file)
{
	struct scrub *scrub = job->scrub;
	uint32_t findings = job->findings;

	if (job->counted)
		++*(findings & FOUND_NOT_COMPARED ? &scrub->not_compared : &scrub->compared);
	scrub->differences += (findings & (FOUND_HERE | FOUND_ELSEWHERE)) != 0;
	scrub->differences_repaired += (findings & ~(uint32_t)FOUND_NOT_COMPARED) == FOUND_HERE;
	if (findings & FOUND_HERE) {
		note_difference(scrub, job->counted, job->with.env->self,
				findings & FOUND_UNREPAIRED ? DIFFERENCE_OUTVOTED : DIFFERENCE_REPAIRED);
		env_log(job->with.env, SEVERITY_WARNING,
			"inode %llu differed from most other replicas, and is %s",
			(unsigned long long)job->counted,
			findings & FOUND_UNREPAIRED ? "not repaired" : "repaired");
	}
	job->counted = file;
	job->findings = 0;
}

static bool may_ask(const struct compare_job *job, peer_id peer)
{
	const struct view *view = job->with.env->view;

	return view->level >= LEVEL_2 && contacts_reach(job->with.contacts, peer) &&
	       view_member(view, peer)->condition != CONDITION_BEHIND &&
	       MILLISECONDS(id_map_get(&job->delays_ms, peer)) < DELAY_MAX;
}

/* Choose the replicas to compare the check with. Returns whether any of them can be asked. */
static bool choose_peers(struct compare_job *job, struct check *check)
{
	stream_id stream = part_inode(job->with.replica, check->part.file).stream;
	bool any = false;

	majority_choose_peers(&check->set, job->with.contacts,
			      streams_get(job->with.streams, stream) ? stream : FIRST_STREAM,
			      check->part.kind == PART_CONTENT);
	for (uint32_t i = 1; i < check->set.count; i++) {
		if (may_ask(job, check->set.all[i].peer))
			any = true;
		else
			note_skipped(job->scrub, check->set.all[i].peer);
	}
	return any;
}

/* The part is dealt with. If the range has more, that is due. */
static void pass_part(struct check *check)
{
	check->tries = check->repairs && !(check->findings & FOUND_UNREPAIRED) ? 0 : check->tries + 1;
	check->repairs = 0;
	check->state = CHECK_DONE;
	if (check->part.to == check->end)
		return;
	if (check->tries >= TRIES_MAX || (check->findings & FOUND_UNREPAIRED)) {
		check->findings |= FOUND_NOT_COMPARED;
	} else {
		check->part.from = check->part.to;
		check->state = CHECK_DUE;
	}
}

/* Read the first part of the check's range. Returns false if that must wait for the disk. */
static bool read_part(struct compare_job *job, struct check *check, int64_t *budget)
{
	struct replica *replica = job->with.replica;
	struct part *part = &check->part;
	struct buffer *bytes = NULL;
	int error = -ENOMEDIUM;

	part->to = check->end;
	if (part->kind != PART_CONTENT || part_narrow(replica, part, budget)) {
		*budget -= job->with.env->view->member_count;
		error = choose_peers(job, check) ? part_read(replica, part, &bytes, budget) : -EHOSTDOWN;
	}
	if (error == -EAGAIN) {
		content_check(replica, part->file, part->to, part->to + READ_AHEAD, true);
		return false;
	}
	if (!error) {
		check->set.all[0].state = DIGEST_KNOWN;
		check->set.all[0].digest = part_digest(part, buffer_slice(bytes));
		check->state = CHECK_READ;
		buffer_unref(bytes);
		return true;
	}
	/* What is no longer here cannot differ. */
	if (error == -ENOMEDIUM || error == -ESTALE)
		check->findings &= ~(uint32_t)FOUND_UNREPAIRED;
	else
		check->findings |= FOUND_NOT_COMPARED;
	if (error == -ESTALE || error == -EHOSTDOWN)
		part->to = check->end;
	pass_part(check);
	return true;
}

/* The next file with a name, which need not have an inode; or 0. One that a repair has named comes first. */
static file_id next_file(struct compare_job *job)
{
	struct cell cell;

	while (job->repair.named.entries) {
		file_id file = job->repair.named.entries->id;

		id_map_set(&job->repair.named, file, 0);
		if (file && file <= job->walked)
			return file;
	}
	if (!job->walked)
		return job->walked = TOP_DIRECTORY;
	if (job->walked == UINT64_MAX ||
	    !cells_first(&job->with.replica->cells, TAG_PARENT, job->walked + 1, &cell))
		return 0;
	return job->walked = key_number(cell.key, 0);
}

/* Go on to the first kind of part from `kind` on that the file has here, or else leave the file. */
static void seek_kind(struct compare_job *job, uint32_t kind)
{
	struct inode inode = part_inode(job->with.replica, job->next.file);

	job->next.kind = job->with.replica->sparse ? GREATER(kind, PART_CONTENT) : kind;
	job->next.from = 0;
	job->limit = S_ISDIR(inode.mode) ? inode.last_cookie : inode.size;
	if (job->next.kind == PART_KINDS || (job->next.kind == PART_CONTENT && !inode.held))
		job->next.file = 0;
}

/* Add checks to the batch. Returns whether it is full, or has the last files. */
static bool fill_batch(struct compare_job *job, int64_t *budget)
{
	while (job->count < PARTS_MAX && (job->cost < BATCH_COST || !job->count)) {
		struct check *check = &job->checks[job->count];
		int64_t before = *budget;

		if (*budget <= 0)
			return false;
		if (!job->next.file) {
			job->next.file = next_file(job);
			if (!job->next.file)
				break;
			struct stamp created = part_inode(job->with.replica, job->next.file).created;

			*budget -= PART_CELL_COST;
			seek_kind(job, vector_covers(&job->started, created) ||
						       !stamp_reached(job->with.streams, created)
					       ? PART_ATTRIBUTES
					       : PART_KINDS);
			continue;
		}
		*check = (struct check){.part = job->next, .end = UINT64_MAX};
		if (!read_part(job, check, budget))
			return false;
		job->cost += before - *budget;
		job->next.from = check->end = check->part.to;
		if (check->state == CHECK_DUE)
			check->state = CHECK_DONE;
		job->count += check->state == CHECK_READ || check->findings;
		if (job->next.from > job->limit || job->next.from == UINT64_MAX)
			seek_kind(job, job->next.kind + 1);
	}
	return true;
}

/* Read the checks that are due again. Returns whether all are read. */
static bool read_batch(struct compare_job *job, int64_t *budget)
{
	for (; job->at < job->count; job->at++)
		while (job->checks[job->at].state == CHECK_DUE)
			if (*budget <= 0 || !read_part(job, &job->checks[job->at], budget))
				return false;
	return true;
}

static struct replica_digest *digest_from(struct check *check, peer_id peer)
{
	for (uint32_t i = 1; i < check->set.count; i++)
		if (check->set.all[i].peer == peer)
			return &check->set.all[i];
	return NULL;
}

/* Ask a peer about those checks from `first` to `end` that are in this state and list it. */
static void ask(struct compare_job *job, peer_id peer, uint32_t first, uint32_t end, uint32_t state)
{
	struct wire items = wire_writer();

	for (uint32_t i = first; i < end; i++)
		if (job->checks[i].state == state && digest_from(&job->checks[i], peer))
			wire_digest_question(&items, &i, &job->checks[i].part);
	route_send(
		job->with.routes, peer,
		&(struct message){.kind = MESSAGE_GET_DIGESTS,
				  .call_id = job->call_id,
				  .digests = {job->round, state == CHECK_OUTVOTED, buffer_slice(items.out)}});
	buffer_unref(wire_finish(&items));
	id_map_set(&job->awaited, peer, 1);
	job->asked_at = job->with.env->now;
}

static void ask_for_digests(struct compare_job *job)
{
	job->round++;
	for (const struct check *check = job->checks; check < job->checks + job->count; check++) {
		for (uint32_t i = 1; i < check->set.count && check->state == CHECK_READ; i++) {
			peer_id peer = check->set.all[i].peer;

			if (id_map_get(&job->awaited, peer))
				continue;
			if (may_ask(job, peer))
				ask(job, peer, 0, job->count, CHECK_READ);
			else
				note_skipped(job->scrub, peer);
		}
	}
}

static usec delay_of(const struct compare_job *job, peer_id peer)
{
	return MILLISECONDS(id_map_get(&job->delays_ms, peer)) + job->with.env->now - job->asked_at -
	       ANSWER_TIME;
}

static void stop_awaiting(struct compare_job *job, peer_id peer)
{
	id_map_set(&job->delays_ms, peer,
		   (uint32_t)(LESSER(GREATER(delay_of(job, peer), 0), DELAY_MAX) / MILLISECONDS(1)));
	id_map_set(&job->awaited, peer, 0);
}

/* Give up on the peers that take too long. Returns whether the round is over. */
static bool all_answered(struct compare_job *job)
{
	for (struct id_map_entry *entry = job->awaited.entries, *next; entry; entry = next) {
		peer_id peer = (peer_id)entry->id;

		next = entry->hh.next;
		if (!may_ask(job, peer) || delay_of(job, peer) >= DELAY_MAX) {
			note_skipped(job->scrub, peer);
			stop_awaiting(job, peer);
		}
	}
	return !job->awaited.entries;
}

/* Whether the other replica's digest of the part must be the same as this one's. */
static bool must_agree(struct compare_job *job, const struct part *own, const struct digest_answer *answer)
{
	struct replica *replica = job->with.replica;

	return stamp_equal(own->stamp, answer->part.stamp) ||
	       (own->kind == PART_ATTRIBUTES && answer->settled && replica_readable(replica) &&
		stamp_equal(part_inode(replica, own->file).stamp, own->stamp) &&
		stamp_settled(job->with.streams, own->stamp) &&
		stamp_settled(job->with.streams, answer->part.stamp));
}

static void take_answer(struct compare_job *job, peer_id from, const struct digest_answer *answer)
{
	struct check *check = &job->checks[answer->number];
	struct replica_digest *theirs = answer->number < job->count ? digest_from(check, from) : NULL;
	struct part part = check->part;

	if (!theirs || answer->kind == ANSWER_UNREADABLE)
		return;
	if (check->state == CHECK_READ) {
		theirs->digest = answer->digest;
		theirs->state =
			answer->kind == ANSWER_DIGEST && (answer->digest == check->set.all[0].digest ||
							  must_agree(job, &part, answer))
				? DIGEST_KNOWN
				: DIGEST_CHANGED;
	} else if (job->fetching && answer->number == job->at && !job->repair.bytes) {
		part.to = LESSER(part.to, answer->part.to);
		if (part.from < part.to && part_digest(&part, answer->bytes) == theirs->digest)
			repair_begin(job->with.repairer, &job->repair, &part, answer->bytes);
	}
}

void compare_receive(struct compare_job *job, peer_id from, const struct digest_list *list)
{
	struct wire wire = wire_reader(list->items);

	if (list->round != job->round || !id_map_get(&job->awaited, from))
		return;
	stop_awaiting(job, from);
	while (wire.rest.size) {
		struct digest_answer answer = {0};

		wire_digest_answer(&wire, &answer);
		if (!wire.failed)
			take_answer(job, from, &answer);
	}
}

/* A file below a directory with no name is being dropped, and each peer does that at its own time. */
static bool has_path(struct replica *replica, file_id file)
{
	char *path = replica_path(replica, file);
	bool found = path;

	free(path);
	return found;
}

static void judge(struct compare_job *job, struct check *check)
{
	const struct replica_digest *own = check->set.all, *end = own + check->set.count;
	const struct replica_digest *right = majority_find(&check->set);
	bool changed = false, compared = false, differs = false;

	for (const struct replica_digest *other = own + 1; other < end; other++) {
		changed |= other->state == DIGEST_CHANGED;
		compared |= other->state == DIGEST_KNOWN;
		differs |= other->state == DIGEST_KNOWN && other->digest != own->digest;
	}
	if (changed && ++check->tries < TRIES_MAX) {
		check->state = CHECK_DUE;
		job->due = job->with.env->now + RETRY_PAUSE;
		return;
	}
	if (!compared || (differs && !has_path(job->with.replica, check->part.file))) {
		check->findings |= FOUND_NOT_COMPARED;
	} else if (right && right != own) {
		check->findings |= FOUND_HERE | FOUND_UNREPAIRED;
		if (check->repairs++ < REPAIRS_MAX) {
			check->state = CHECK_OUTVOTED;
			return;
		}
	} else {
		check->findings &= right ? ~(uint32_t)FOUND_UNREPAIRED : UINT32_MAX;
		check->findings |= differs ? FOUND_ELSEWHERE : 0;
		for (const struct replica_digest *other = own + 1; other < end; other++)
			if (other->state == DIGEST_KNOWN && other->digest != own->digest)
				note_difference(job->scrub, check->part.file, other->peer,
						right ? DIFFERENCE_OUTVOTED : DIFFERENCE_UNDECIDED);
	}
	pass_part(check);
}

/* Repair the checks that are outvoted, one after the other. Returns whether none is left. */
static bool repair_batch(struct compare_job *job)
{
	for (; job->at < job->count; job->at++) {
		struct check *check = &job->checks[job->at];

		if (check->state != CHECK_OUTVOTED)
			continue;
		if (!job->fetching && may_ask(job, majority_find(&check->set)->peer)) {
			job->round++;
			job->fetching = true;
			ask(job, majority_find(&check->set)->peer, job->at, job->at + 1, CHECK_OUTVOTED);
		}
		if (!all_answered(job) || !repair_run(job->with.repairer, &job->repair))
			return false;
		job->fetching = false;
		check->state = CHECK_DUE;
		/* New attributes may bring a new stamp, at which the file's other parts can be compared. */
		for (struct check *later = check + 1;
		     check->part.kind == PART_ATTRIBUTES && later < job->checks + job->count &&
		     later->part.file == check->part.file;
		     later++)
			*later = (struct check){.part = later->part, .end = later->end};
	}
	return true;
}

/* Count the results and empty the batch, unless a check is due again. Returns whether it did. */
static bool finish_batch(struct compare_job *job)
{
	for (uint32_t i = 0; i < job->count; i++)
		if (job->checks[i].state != CHECK_DONE)
			return false;
	for (uint32_t i = 0; i < job->count; i++) {
		if (job->checks[i].part.file != job->counted)
			count_file(job, job->checks[i].part.file);
		job->findings |= job->checks[i].findings;
	}
	job->count = 0;
	job->cost = 0;
	return true;
}

bool compare_run(struct compare_job *job)
{
	struct env *env = job->with.env;
	int64_t budget = PART_BUDGET;

	switch (job->stage) {
	case STAGE_FILLING:
	case STAGE_READING:
		if (env->now < job->due ||
		    !(job->stage == STAGE_FILLING ? fill_batch : read_batch)(job, &budget)) {
			env_wake(env, budget <= 0 ? env->now : NEVER);
			return false;
		}
		if (job->count == 0) {
			count_file(job, 0);
			return true;
		}
		ask_for_digests(job);
		job->stage = STAGE_ASKING;
		break;
	case STAGE_ASKING:
		if (!all_answered(job))
			return false;
		for (uint32_t i = 0; i < job->count; i++)
			if (job->checks[i].state == CHECK_READ)
				judge(job, &job->checks[i]);
		job->stage = STAGE_REPAIRING;
		break;
	case STAGE_REPAIRING:
		if (!repair_batch(job))
			return false;
		job->stage = finish_batch(job) ? STAGE_FILLING : STAGE_READING;
	}
	job->at = 0;
	env_wake(env, env->now);
	return false;
}

/* Reads the parts that other peers ask about, a few in each run. */
#include "core/scrub/digests.h"

#include <errno.h>
#include <stdlib.h>

/* An answer waits while more than this is queued on its link. */
#define BACKLOG_MAX (8 * MIB)
#define JOB_TIME SECONDS(30) /* The asker has long stopped waiting by then. */

struct digest_job {
	TAILQ_ENTRY(digest_job) link;
	peer_id asker;
	uint64_t call_id;
	position round;
	bool with_bytes;
	usec due;
	struct wire answers;
	uint32_t count; /* The parts that are yet to be read. The next is the last. */
	struct digest_answer open[PARTS_MAX];
};

void wire_digest_question(struct wire *wire, uint32_t *number, struct part *part)
{
	wire_bounded(wire, number, PARTS_MAX - 1);
	wire_part(wire, part);
}

void wire_digest_answer(struct wire *wire, struct digest_answer *answer)
{
	wire_digest_question(wire, &answer->number, &answer->part);
	wire_bounded(wire, &answer->kind, ANSWER_KINDS - 1);
	wire_bool(wire, &answer->settled);
	wire_u64(wire, &answer->digest);
	wire_slice(wire, &answer->bytes, PART_BYTES_MAX);
}

bool stamp_settled(const struct streams *streams, struct stamp stamp)
{
	const struct stream *stream = streams_get(streams, stamp.stream);

	return stamp.at <= (stream ? LESSER(stream->applied, stream->stable) : 0);
}

void digests_open(struct digests *digests)
{
	TAILQ_INIT(&digests->jobs);
}

static void remove_job(struct digests *digests, struct digest_job *job)
{
	TAILQ_REMOVE(&digests->jobs, job, link);
	buffer_unref(wire_finish(&job->answers));
	free(job);
}

void digests_close(struct digests *digests)
{
	struct digest_job *job, *next;

	TAILQ_FOREACH_SAFE (job, &digests->jobs, link, next)
		remove_job(digests, job);
}

int digests_receive(struct digests *digests, peer_id from, const struct message *message)
{
	struct wire wire = wire_reader(message->digests.items);
	struct digest_job *job, *next;

	if (!digests->env->role->in_trees)
		return 0;
	TAILQ_FOREACH_SAFE (job, &digests->jobs, link, next)
		if (job->asker == from)
			remove_job(digests, job);
	job = allocate(sizeof(*job));
	job->asker = from;
	job->call_id = message->call_id;
	job->round = message->digests.round;
	job->with_bytes = message->digests.with_bytes;
	job->due = digests->env->now + JOB_TIME;
	job->answers = wire_writer();
	TAILQ_INSERT_TAIL(&digests->jobs, job, link);
	for (; wire.rest.size && job->count < (job->with_bytes ? 1 : PARTS_MAX); job->count++)
		wire_digest_question(&wire, &job->open[job->count].number, &job->open[job->count].part);
	if (wire_done(&wire))
		return 0;
	remove_job(digests, job);
	return -EPROTO;
}

/* Returns false if the part is still on its way from the disk. */
static bool answer_part(struct digests *digests, struct digest_job *job, struct digest_answer answer,
			int64_t *budget)
{
	struct stamp askers = answer.part.stamp;
	struct buffer *bytes;
	int error = part_read(digests->replica, &answer.part, &bytes, budget);

	if (error == -EAGAIN)
		return false;
	answer.kind = !error ? ANSWER_DIGEST : error == -ESTALE ? ANSWER_NO_FILE : ANSWER_UNREADABLE;
	answer.settled =
		stamp_settled(digests->streams, askers) && stamp_settled(digests->streams, answer.part.stamp);
	answer.digest = bytes ? part_digest(&answer.part, buffer_slice(bytes)) : 0;
	answer.bytes = bytes && job->with_bytes ? buffer_slice(bytes) : slice_of_text("");
	wire_digest_answer(&job->answers, &answer);
	buffer_unref(bytes);
	return true;
}

/* Returns whether the job is over. It goes on past a part that must wait, so that the disk reads many at
 * once. */
static bool step_job(struct digests *digests, struct digest_job *job, int64_t *budget)
{
	if (!contact_of(digests->contacts, job->asker)->has_route || digests->env->now > job->due)
		return true;
	for (uint32_t i = job->count; i-- > 0 && *budget > 0;) {
		if (answer_part(digests, job, job->open[i], budget)) {
			job->open[i] = job->open[--job->count];
			env_wake(digests->env, digests->env->now);
		}
	}
	if (job->count || route_backlog(digests->routes, job->asker, LANE_BULK) > BACKLOG_MAX)
		return false;
	route_send(
		digests->routes, job->asker,
		&(struct message){.kind = MESSAGE_DIGESTS,
				  .call_id = job->call_id,
				  .digests = {.round = job->round, .items = buffer_slice(job->answers.out)}});
	return true;
}

void digests_run(struct digests *digests)
{
	struct digest_job *job, *next;
	int64_t budget = PART_BUDGET;

	if (digests->env->view->level < LEVEL_2)
		return;
	TAILQ_FOREACH_SAFE (job, &digests->jobs, link, next)
		if (step_job(digests, job, &budget))
			remove_job(digests, job);
}

/* Sends queries to the host until the replica has the answer. */
#include "core/edge/queries.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

/* A query is repeated, as the edge may have had to forget the answer before the call saw it. */
#define RESEND_INTERVAL SECONDS(2)

struct query_call {
	struct pending pending;
	struct edge_query query;
	uint64_t after;           /* The cookie that a listing follows, or how far the holes are known. */
	bool answered;            /* All holes are known. */
	uint64_t subscription_id; /* In which the query was last sent. */
	usec began, due;
	uint8_t name[FILE_NAME_MAX];
};

/* The cookie from which to list, or 0 if that is not needed. */
static uint64_t first_lacking(struct replica *replica, const struct query_call *query_call)
{
	struct inode directory;
	struct entry entry;

	if (replica_stat(replica, query_call->query.file, &directory) != 0 || !S_ISDIR(directory.mode) ||
	    (replica_next_entry(replica, directory.id, query_call->after, &entry) &&
	     entry.cookie < directory.missing))
		return 0;
	return directory.missing;
}

/* Returns whether anything is still missing. `*cookie` says from where on. */
static bool is_unanswered(struct replica *replica, const struct query_call *query_call, uint64_t *cookie)
{
	const struct edge_query *query = &query_call->query;
	struct entry entry;
	struct slice value;

	*cookie = query->kind == QUERY_LISTING ? first_lacking(replica, query_call) : query_call->after;
	if (query->kind == QUERY_NAME)
		return replica_lookup(replica, query->file, query->name, &entry) == -ENOMEDIUM;
	if (query->kind == QUERY_XATTR)
		return replica_xattr(replica, query->file, query->name, &value) == -ENOMEDIUM;
	return query->kind == QUERY_LISTING
		       ? *cookie != 0
		       : !query_call->answered && !replica_knows_holes(replica, query->file);
}

static int step_query(struct pending *pending)
{
	struct queries *queries = pending->owner;
	struct query_call *query_call = CONTAINER_OF(pending, struct query_call, pending);
	struct edge_query *query = &query_call->query;
	uint64_t cookie;

	if (!queries->replica->sparse || !is_unanswered(queries->replica, query_call, &cookie))
		return 0;
	if (!subscription_host(queries->subscription))
		return subscription_expected(queries->subscription) ? CALL_WAITS : -EHOSTUNREACH;
	if (query->kind == QUERY_HOLES && !subscription_need_member(queries->subscription))
		return CALL_WAITS;
	calls_note_progress(queries->env, pending);
	if (cookie != query->cookie || subscription_receiving(queries->subscription))
		calls_restart_timeout(queries->env, pending);
	if (cookie == query->cookie && query_call->subscription_id == queries->subscription->id &&
	    (queries->env->now < query_call->due || subscription_receiving(queries->subscription)))
		return CALL_WAITS;
	query->cookie = cookie;
	query_call->subscription_id = queries->subscription->id;
	query_call->due = queries->env->now + RESEND_INTERVAL;
	subscription_query(queries->subscription, query);
	return CALL_WAITS;
}

static const struct call_type query_type = {.step = step_query, .timeout_error = -ETIMEDOUT};

void queries_note_holes(struct queries *queries, const struct edge_update *listed)
{
	struct pending *pending;

	TAILQ_FOREACH (pending, &queries->calls->waiting, link) {
		struct query_call *query_call = CONTAINER_OF(pending, struct query_call, pending);

		if (pending->type == &query_type && query_call->query.file == listed->file &&
		    query_call->after == listed->from) {
			query_call->after = listed->to;
			query_call->answered = listed->to == 0;
		}
	}
}

void queries_note_slow_link(struct queries *queries)
{
	struct pending *pending;

	TAILQ_FOREACH (pending, &queries->calls->waiting, link)
		if (pending->type == &query_type &&
		    (queries->env->now - CONTAINER_OF(pending, struct query_call, pending)->began) /
				    SLOW_LINK_TIMEOUTS <
			    pending->timeout)
			calls_restart_timeout(queries->env, pending);
}

static void start_query(struct queries *queries, struct query_call draft, struct call *call)
{
	struct query_call *query_call = duplicate(&draft, sizeof(draft));

	query_call->query.name.data = query_call->name;
	env_read_clock(queries->env);
	query_call->began = queries->env->now;
	calls_add(queries->calls, &query_type, queries, &query_call->pending, call);
	env_wake(queries->env, queries->env->now);
}

static void start_query_by_name(struct queries *queries, enum edge_query_kind kind, file_id file,
				struct slice name, struct call *call)
{
	struct query_call draft = {
		.query = {.kind = kind, .file = file, .name.size = LESSER(name.size, FILE_NAME_MAX)}};

	memcpy(draft.name, name.data, draft.query.name.size);
	start_query(queries, draft, call);
}

void query_name(struct queries *queries, file_id directory, struct slice name, struct call *call)
{
	start_query_by_name(queries, QUERY_NAME, directory, name, call);
}

void query_xattr(struct queries *queries, file_id file, struct slice name, struct call *call)
{
	start_query_by_name(queries, QUERY_XATTR, file, name, call);
}

void query_entries(struct queries *queries, file_id directory, uint64_t after, struct call *call)
{
	start_query(queries,
		    (struct query_call){.query = {.kind = QUERY_LISTING, .file = directory}, .after = after},
		    call);
}

void query_holes(struct queries *queries, file_id file, struct call *call)
{
	start_query(queries, (struct query_call){.query = {.kind = QUERY_HOLES, .file = file}}, call);
}

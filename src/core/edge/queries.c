/* Sends queries to the host until the replica has the answer. */
#include "core/edge/queries.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

#define ASK_AGAIN SECONDS(2) /* The edge may have had to forget the answer before the call saw it. */

struct inquiring {
	struct pending pending;
	struct edge_query query;
	uint64_t after;        /* Of a listing; or how far the holes are known. */
	bool answered;         /* For holes. */
	uint64_t subscription; /* In which it was asked. */
	usec due;
	uint8_t name[FILE_NAME_MAX];
};

/* The cookie from which to list, or 0 if that is not needed. */
static uint64_t first_lacking(struct replica *replica, const struct inquiring *inquiring)
{
	struct inode directory;
	struct entry entry;

	if (replica_stat(replica, inquiring->query.file, &directory) != 0 || !S_ISDIR(directory.mode) ||
	    (replica_next_entry(replica, directory.id, inquiring->after, &entry) &&
	     entry.cookie < directory.lacking))
		return 0;
	return directory.lacking;
}

/* Returns whether anything is still missing, and from where on. */
static bool is_open(struct replica *replica, const struct inquiring *inquiring, uint64_t *cookie)
{
	const struct edge_query *query = &inquiring->query;
	struct entry entry;
	struct slice value;

	*cookie = query->kind == QUERY_LISTING ? first_lacking(replica, inquiring) : inquiring->after;
	if (query->kind == QUERY_NAME)
		return replica_lookup(replica, query->file, query->name, &entry) == -ENOMEDIUM;
	if (query->kind == QUERY_XATTR)
		return replica_xattr(replica, query->file, query->name, &value) == -ENOMEDIUM;
	return query->kind == QUERY_LISTING
		       ? *cookie != 0
		       : !inquiring->answered && !replica_knows_holes(replica, query->file);
}

static int step_inquiry(struct pending *pending)
{
	struct queries *queries = pending->owner;
	struct inquiring *inquiring = CONTAINER_OF(pending, struct inquiring, pending);
	struct edge_query *query = &inquiring->query;
	uint64_t cookie;

	if (!queries->replica->sparse || !is_open(queries->replica, inquiring, &cookie))
		return 0;
	if (!subscription_host(queries->subscription))
		return subscription_expected(queries->subscription) ? CALL_WAITS : -EHOSTUNREACH;
	calls_advance(queries->env, pending);
	if (cookie != query->cookie || subscription_receiving(queries->subscription))
		calls_prolong(queries->env, pending);
	if (cookie == query->cookie && inquiring->subscription == queries->subscription->id &&
	    (queries->env->now < inquiring->due || subscription_receiving(queries->subscription)))
		return CALL_WAITS;
	query->cookie = cookie;
	inquiring->subscription = queries->subscription->id;
	inquiring->due = queries->env->now + ASK_AGAIN;
	subscription_query(queries->subscription, query);
	return CALL_WAITS;
}

static const struct call_type inquiry_type = {.step = step_inquiry, .timeout_error = -ETIMEDOUT};

void queries_note_holes(struct queries *queries, const struct edge_update *listed)
{
	struct pending *pending;

	TAILQ_FOREACH (pending, &queries->calls->waiting, link) {
		struct inquiring *inquiring = CONTAINER_OF(pending, struct inquiring, pending);

		if (pending->type == &inquiry_type && inquiring->query.file == listed->file &&
		    inquiring->after == listed->from) {
			inquiring->after = listed->to;
			inquiring->answered = listed->to == 0;
		}
	}
}

static void inquire(struct queries *queries, struct inquiring draft, struct call *call)
{
	struct inquiring *inquiring = duplicate(&draft, sizeof(draft));

	inquiring->query.name.data = inquiring->name;
	env_read_clock(queries->env);
	calls_add(queries->calls, &inquiry_type, queries, &inquiring->pending, call);
	env_wake(queries->env, queries->env->now);
}

static void inquire_by_name(struct queries *queries, enum edge_query_kind kind, file_id file,
			    struct slice name, struct call *call)
{
	struct inquiring draft = {
		.query = {.kind = kind, .file = file, .name.size = LESSER(name.size, FILE_NAME_MAX)}};

	memcpy(draft.name, name.data, draft.query.name.size);
	inquire(queries, draft, call);
}

void query_name(struct queries *queries, file_id directory, struct slice name, struct call *call)
{
	inquire_by_name(queries, QUERY_NAME, directory, name, call);
}

void query_xattr(struct queries *queries, file_id file, struct slice name, struct call *call)
{
	inquire_by_name(queries, QUERY_XATTR, file, name, call);
}

void query_entries(struct queries *queries, file_id directory, uint64_t after, struct call *call)
{
	inquire(queries,
		(struct inquiring){.query = {.kind = QUERY_LISTING, .file = directory}, .after = after},
		call);
}

void query_holes(struct queries *queries, file_id file, struct call *call)
{
	inquire(queries, (struct inquiring){.query = {.kind = QUERY_HOLES, .file = file}}, call);
}

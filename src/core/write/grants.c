/* Keeps each holder's locks by file, and renews them when the session changes. */
#include "core/write/grants.h"

#include "core/replica/lock_table.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <uthash.h>

#define RENEWALS_MAX 32 /* Under way at once, so that other changes find request slots. */

/* All locks that one holder has on one file. */
struct grant {
	LIST_ENTRY(grant) of_file;
	TAILQ_ENTRY(grant) due_link;
	struct grants *grants;
	struct granted_file *file;
	uint32_t space;
	uint64_t owner;
	struct buffer *table; /* Its locks, with no peer and no session. */
	session_id session;
	session_id first_session; /* These three are as in struct renewal. */
	struct stamp granted, edited;
	enum { GRANT_IDLE, GRANT_DUE, GRANT_RENEWING, GRANT_LOST } state;
	struct call renewal;
};

struct granted_file {
	file_id id;
	LIST_HEAD(, grant) grants;
	UT_hash_handle hh;
};

static struct granted_file *find_file(const struct grants *grants, file_id id)
{
	struct granted_file *file;

	HASH_FIND(hh, grants->files, &id, sizeof(id), file);
	return file;
}

static struct grant *first_of_file(const struct grants *grants, file_id id)
{
	struct granted_file *file = find_file(grants, id);

	return file ? LIST_FIRST(&file->grants) : NULL;
}

static struct grant *find_grant(const struct grants *grants, file_id file, uint32_t space, uint64_t owner)
{
	struct grant *grant = first_of_file(grants, file);

	while (grant && (grant->space != space || grant->owner != owner))
		grant = LIST_NEXT(grant, of_file);
	return grant;
}

static struct grant *add_grant(struct grants *grants, const struct change *change, session_id session)
{
	struct granted_file *file = find_file(grants, change->file);
	struct grant *grant = allocate(sizeof(*grant));

	if (!file) {
		file = allocate(sizeof(*file));
		file->id = change->file;
		HASH_ADD(hh, grants->files, id, sizeof(file->id), file);
	}
	*grant = (struct grant){.grants = grants,
				.file = file,
				.space = change->lock.space,
				.owner = change->lock.owner,
				.table = buffer_new(0),
				.first_session = session,
				.session = session};
	LIST_INSERT_HEAD(&file->grants, grant, of_file);
	return grant;
}

static void remove_grant(struct grants *grants, struct grant *grant)
{
	struct granted_file *file = grant->file;

	if (grant->state == GRANT_DUE)
		TAILQ_REMOVE(&grants->due, grant, due_link);
	LIST_REMOVE(grant, of_file);
	buffer_unref(grant->table);
	free(grant);
	if (LIST_EMPTY(&file->grants)) {
		assert(grants->files);
		HASH_DEL(grants->files, file);
		free(file);
	}
}

void grants_open(struct grants *grants)
{
	TAILQ_INIT(&grants->due);
}

void grants_close(struct grants *grants)
{
	while (grants->files)
		remove_grant(grants,
			     LIST_FIRST(&grants->files->grants)); // NOLINT(clang-analyzer-unix.Malloc)
}

/* Free a grant that has no locks, and queue one of an earlier session for renewal. */
static void review_grant(struct grants *grants, struct grant *grant)
{
	if (grant->table->size == 0 && grant->state != GRANT_RENEWING) {
		remove_grant(grants, grant);
	} else if (grant->state == GRANT_IDLE && grant->session != grants->session->id) {
		grant->state = GRANT_DUE;
		TAILQ_INSERT_TAIL(&grants->due, grant, due_link);
	}
}

/* The change without its peer and session, as it applies to a grant's own table. */
static struct change own_change(const struct change *change)
{
	struct change own = {.kind = CHANGE_LOCK, .lock = change->lock};

	own.lock.peer = own.lock.session = 0;
	return own;
}

void grants_note(struct grants *grants, const struct change *change, session_id session, struct stamp granted)
{
	struct grant *grant = find_grant(grants, change->file, change->lock.space, change->lock.owner);
	struct change own = own_change(change);
	struct inode file;

	if (!grant && change->lock.type == LOCK_NONE)
		return;
	if (!grant)
		grant = add_grant(grants, change, session);
	if (granted.at && change->lock.type != LOCK_NONE &&
	    replica_stat(grants->replica, change->file, &file) == 0) {
		grant->granted = granted;
		grant->edited = file.edited;
	}
	if (change->flags & LOCK_RENEW) {
		grant->session = session;
		return;
	}
	struct buffer *table = locks_after(buffer_slice(grant->table), &own);

	buffer_unref(grant->table);
	grant->table = table;
	review_grant(grants, grant);
}

bool grants_overflow(struct grants *grants, const struct change *change)
{
	struct grant *grant = find_grant(grants, change->file, change->lock.space, change->lock.owner);
	struct change own = own_change(change);

	return grant && locks_overflow(buffer_slice(grant->table), &own);
}

static enum lock_status grant_status(const struct session *session, const struct grant *grant)
{
	if (grant->state == GRANT_LOST)
		return LOCKS_LOST;
	return grant->state == GRANT_IDLE && grant->session == session->id ? LOCKS_HELD : LOCKS_RENEWING;
}

enum lock_status grants_status(const struct grants *grants, file_id file, uint32_t space, uint64_t owner)
{
	const struct grant *grant = find_grant(grants, file, space, owner);

	return grant && grant->table->size ? grant_status(grants->session, grant) : LOCKS_NONE;
}

bool grants_renewal_pending(struct grants *grants, file_id file)
{
	for (struct grant *grant = first_of_file(grants, file); grant; grant = LIST_NEXT(grant, of_file))
		if (grant_status(grants->session, grant) == LOCKS_RENEWING)
			return true;
	return false;
}

static void mark_lost(struct env *env, struct grant *grant)
{
	grant->state = GRANT_LOST;
	env_log(env, SEVERITY_WARNING,
		"a lock on inode %llu was lost while this peer was out of reach; its holder's writes fail "
		"until it unlocks",
		(unsigned long long)grant->file->id);
}

static void renewal_done(struct call *call, int result)
{
	struct grant *grant = CONTAINER_OF(call, struct grant, renewal);
	struct grants *grants = grant->grants;

	grants->renewing--;
	grant->state = GRANT_IDLE;
	if (result == -ENOLCK || result == -ESTALE)
		mark_lost(grants->env, grant);
	else if (result)
		grants->paused_until = grants->env->now + TICK;
	review_grant(grants, grant);
}

static void renew(struct grants *grants, struct grant *grant)
{
	struct change change = {
		.kind = CHANGE_LOCK,
		.flags = LOCK_RENEW,
		.file = grant->file->id,
		.lock = {.type = LOCK_SHARED,
			 .space = grant->space,
			 .last = UINT64_MAX,
			 .owner = grant->owner},
		.renewal = {buffer_slice(grant->table), grant->first_session, grant->granted, grant->edited}};
	struct lock held;

	for (struct slice table = change.renewal.locks; locks_next(&table, &held);)
		if (held.type == LOCK_EXCLUSIVE)
			change.lock.type = LOCK_EXCLUSIVE;
	grant->state = GRANT_RENEWING;
	grant->renewal = (struct call){.done = renewal_done};
	grants->renewing++;
	grants->renew(grants, &change, &grant->renewal);
}

static void review_all(struct grants *grants)
{
	struct granted_file *file, *next_file;
	struct grant *grant, *next;

	HASH_ITER (hh, grants->files, file, next_file)
		LIST_FOREACH_SAFE (grant, &file->grants, of_file, next)
			review_grant(grants, grant);
}

void grants_run(struct grants *grants)
{
	session_id session = grants->session->id;

	if (!session)
		return;
	if (!grants->renewable_from && grants->env->view->level >= LEVEL_2)
		grants->renewable_from = session;
	if (grants->reviewed != session)
		review_all(grants);
	grants->reviewed = session;
	while (!TAILQ_EMPTY(&grants->due) && grants->renewing < RENEWALS_MAX &&
	       grants->env->now >= grants->paused_until) {
		struct grant *grant = TAILQ_FIRST(&grants->due);

		TAILQ_REMOVE(&grants->due, grant, due_link);
		if (grants->renewable_from && grant->session >= grants->renewable_from)
			renew(grants, grant);
		else
			mark_lost(grants->env, grant);
		grants->env->progress++;
	}
}

bool grants_conflict(struct grants *grants, file_id file, const struct lock *wanted, struct lock *found)
{
	struct lock own = *wanted;

	own.session = grants->session->id;
	return locks_conflict(locks_table(grants->replica, file), grants->env->view, &own, found);
}

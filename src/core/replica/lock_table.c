/* Implements the tables of locks, and the rules for renewing them. */
#include "core/replica/lock_table.h"

#include "core/model/position.h"

struct slice locks_table(struct replica *replica, file_id file)
{
	struct key key;
	struct slice table;

	key_start(&key, TAG_LOCKS, file);
	return cells_get(&replica->cells, &key, &table) ? table : slice_of_text("");
}

void locks_set_table(struct replica *replica, file_id file, struct slice table)
{
	struct key key;

	key_start(&key, TAG_LOCKS, file);
	if (table.size)
		cells_put(&replica->cells, &key, table);
	else if (locks_table(replica, file).size)
		cells_remove(&replica->cells, &key);
	else
		return;
	replica->locks_changed(replica, file);
}

static size_t count_locks(struct slice table)
{
	struct lock lock;
	size_t locks = 0;

	while (locks_next(&table, &lock))
		locks++;
	return locks;
}

static bool has_ended(const struct view *view, const struct lock *lock)
{
	return view_session_ended(view, lock->peer, lock->session);
}

struct buffer *locks_table_to_send(struct replica *replica, const struct view *view, file_id file)
{
	struct slice table = locks_table(replica, file);
	struct lock held;

	if (table.size <= LOCK_TABLE_BYTES_MAX)
		return buffer_of(table);
	struct wire out = wire_writer();

	/* A root of release 0.1.0 let unlocks split a table until it was too large for any peer to receive.
	 * The holder's session ends with the upgrade at the latest, so leaving out the locks of ended
	 * sessions shrinks it. */
	while (locks_next(&table, &held))
		if (!has_ended(view, &held))
			wire_lock(&out, &held);
	return wire_finish(&out);
}

static bool same_holder(const struct lock *a, const struct lock *b)
{
	return a->session == b->session && a->owner == b->owner && a->space == b->space;
}

static bool overlap(const struct lock *a, const struct lock *b)
{
	return a->space == b->space && a->first <= b->last && b->first <= a->last;
}

static bool exclude_each_other(const struct lock *held, const struct lock *wanted)
{
	return wanted->type != LOCK_NONE && overlap(held, wanted) && !same_holder(held, wanted) &&
	       (held->type == LOCK_EXCLUSIVE || wanted->type == LOCK_EXCLUSIVE);
}

bool locks_conflict(struct slice table, const struct view *view, const struct lock *wanted,
		    struct lock *found)
{
	while (locks_next(&table, found))
		if (exclude_each_other(found, wanted) && !has_ended(view, found))
			return true;
	return false;
}

bool locks_overlap(struct slice table, const struct lock *wanted)
{
	struct lock held;

	while (locks_next(&table, &held))
		if (same_holder(&held, wanted) && overlap(&held, wanted))
			return true;
	return false;
}

static bool overlap_or_adjoin(const struct lock *a, const struct lock *b)
{
	return overlap(a, b) || (a->last < b->first && a->last + 1 == b->first) ||
	       (b->last < a->first && b->last + 1 == a->first);
}

/* Write what is left of `held` outside of `lock`. */
static void write_remainder(struct wire *out, const struct lock *held, const struct lock *lock)
{
	struct lock part = *held;

	if (held->first < lock->first) {
		part.last = LESSER(held->last, lock->first - 1);
		wire_lock(out, &part);
	}
	if (held->last > lock->last) {
		part.first = GREATER(held->first, lock->last + 1);
		part.last = held->last;
		wire_lock(out, &part);
	}
}

/* Write the table as it is after a change that locks or unlocks a range. */
static void write_changed(struct wire *out, struct slice table, const struct change *change)
{
	const struct lock *lock = &change->lock;
	struct lock held, merged = *lock;

	while (locks_next(&table, &held)) {
		if (change->ended && held.session == change->ended)
			continue;
		if (!same_holder(&held, lock)) {
			wire_lock(out, &held);
		} else if (held.type == lock->type && overlap_or_adjoin(&held, lock)) {
			merged.first = LESSER(merged.first, held.first);
			merged.last = GREATER(merged.last, held.last);
		} else {
			write_remainder(out, &held, lock);
		}
	}
	if (lock->type != LOCK_NONE)
		wire_lock(out, &merged);
}

/* Whether a lock belongs to the holder that a renewal is for, in any of the sessions in which that has held
 * locks. */
static bool is_renewed_by(const struct lock *held, const struct change *change)
{
	return held->peer == change->lock.peer && held->owner == change->lock.owner &&
	       held->space == change->lock.space && held->session >= change->renewal.first_session;
}

/* Take the next range of a renewal, as a lock in its new session. */
static bool next_renewed(struct slice *ranges, const struct change *change, struct lock *lock)
{
	if (!locks_next(ranges, lock))
		return false;
	lock->space = change->lock.space;
	lock->owner = change->lock.owner;
	lock->peer = change->lock.peer;
	lock->session = change->lock.session;
	return true;
}

static void write_renewed(struct wire *out, struct slice table, const struct change *change)
{
	struct lock lock;

	while (locks_next(&table, &lock))
		if (!is_renewed_by(&lock, change))
			wire_lock(out, &lock);
	for (struct slice ranges = change->renewal.locks; next_renewed(&ranges, change, &lock);)
		wire_lock(out, &lock);
}

struct buffer *locks_after(struct slice table, const struct change *change)
{
	struct wire out = wire_writer();

	(change->flags & LOCK_RENEW ? write_renewed : write_changed)(&out, table, change);
	return wire_finish(&out);
}

void locks_apply(struct replica *replica, const struct change *change)
{
	struct buffer *table = locks_after(locks_table(replica, change->file), change);

	if (table->size <= DISK_VALUE_MAX)
		locks_set_table(replica, change->file, buffer_slice(table));
	buffer_unref(table);
}

bool locks_overflow(struct slice table, const struct change *change)
{
	struct buffer *after = locks_after(table, change);
	size_t locks = count_locks(buffer_slice(after));

	buffer_unref(after);
	return locks > LOCKS_MAX && locks > count_locks(table);
}

bool locks_in_the_way(struct slice table, const struct view *view, const struct change *change,
		      struct lock *found)
{
	bool renewal = change->flags & LOCK_RENEW, full = locks_overflow(table, change);

	while (locks_next(&table, found))
		if (has_ended(view, found) && (renewal ? full && !is_renewed_by(found, change)
						       : full || exclude_each_other(found, &change->lock)))
			return true;
	return false;
}

static bool covers(const struct lock *held, const struct lock *wanted)
{
	return held->first <= wanted->first && held->last >= wanted->last &&
	       (held->type == LOCK_EXCLUSIVE || wanted->type == LOCK_SHARED);
}

static bool is_still_listed(struct slice table, const struct change *change, const struct lock *wanted)
{
	struct lock held;

	while (locks_next(&table, &held))
		if (is_renewed_by(&held, change) && covers(&held, wanted))
			return true;
	return false;
}

static bool is_free(struct slice table, const struct change *change, const struct lock *wanted)
{
	struct lock held;

	while (locks_next(&table, &held))
		if (!is_renewed_by(&held, change) && exclude_each_other(&held, wanted))
			return false;
	return true;
}

/* The run of renewals that ends in the file's latest record, or NULL. */
static struct renewal_run *run_of(struct replica *replica, const struct inode *file)
{
	for (size_t i = 0; i < RENEWAL_RUNS && file->stamp.at; i++)
		if (stamp_equal(replica->renewal_runs[i].last, file->stamp))
			return &replica->renewal_runs[i];
	return NULL;
}

static struct renewal_run *new_run(struct replica *replica)
{
	return &replica->renewal_runs[replica->next_renewal_run++ % RENEWAL_RUNS];
}

struct stamp locks_before_renewals(struct replica *replica, const struct inode *file)
{
	const struct renewal_run *run = run_of(replica, file);

	return run ? run->before : (struct stamp){0};
}

void locks_import_renewals(struct replica *replica, struct stamp before, struct stamp last)
{
	*new_run(replica) = (struct renewal_run){.before = before, .last = last};
}

static bool renews_all_of(const struct change *change, const struct lock *held)
{
	struct lock kept;

	for (struct slice ranges = change->renewal.locks; locks_next(&ranges, &kept);)
		if (covers(&kept, held))
			return true;
	return false;
}

/* Whether a renewal leaves out a lock that the table lists for its holder in `session` or a later one. */
static bool omits_a_lock(struct slice table, const struct change *change, session_id session)
{
	struct lock held;

	while (locks_next(&table, &held))
		if (is_renewed_by(&held, change) && held.session >= session && !renews_all_of(change, &held))
			return true;
	return false;
}

void locks_note_renewal(struct replica *replica, const struct inode *file, const struct change *change,
			struct stamp record)
{
	struct renewal_run *run = run_of(replica, file);

	/* The table must show all that a run has renewed, so a renewal that drops some of it starts a new
	 * run. */
	if (!run || omits_a_lock(locks_table(replica, file->id), change, run->least_session)) {
		run = new_run(replica);
		*run = (struct renewal_run){.before = file->stamp, .least_session = change->lock.session};
	}
	run->last = record;
	run->least_session = LESSER(run->least_session, change->lock.session);
}

/* Whether one of the file's records is known to be no later than the record that granted the lock. */
static bool precedes(struct stamp record, const struct inode *file, struct stamp granted)
{
	return stamp_equal(record, file->created) ||
	       (record.stream == granted.stream && record.at <= granted.at);
}

bool locks_renewable(struct replica *replica, const struct inode *file, const struct change *change)
{
	const struct stamp granted = change->renewal.granted;
	const struct renewal_run *run = run_of(replica, file);
	struct slice table = locks_table(replica, file->id);
	/* A failover may have lost the record of a lock. That does no harm if the file is still as its holder
	 * found it, and no record has followed but renewals, whose locks are all in the table. */
	bool untouched =
		(precedes(file->stamp, file, granted) || (run && precedes(run->before, file, granted))) &&
		stamp_equal(file->edited, change->renewal.edited);
	struct lock wanted;

	for (struct slice ranges = change->renewal.locks; next_renewed(&ranges, change, &wanted);)
		if (!is_still_listed(table, change, &wanted) &&
		    !(untouched && is_free(table, change, &wanted)))
			return false;
	return true;
}

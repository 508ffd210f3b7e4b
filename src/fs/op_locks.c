/* Implements getlk, setlk and flock as calls into the core. */
#include "fs/op_locks.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>

#define UNLOCK_WAIT SECONDS(2) /* Outlasts a failover. After it the unlock goes on in the background. */
#define TEST_WAIT SECONDS(2)   /* F_GETLK waits this long, and then answers from this replica. */
#define WAL_INDEX_SUFFIX "-shm"

static const struct range whole_range = {0, INT64_MAX};

static struct range range_of(const struct lock *lock)
{
	return (struct range){lock->first, lock->last};
}

static void unlock_done(struct fs_request *request)
{
	/* Only a split into too many ranges can fail and leave the lock held. */
	int result = request->result == -ENOLCK ? -ENOLCK : 0;

	if (!result)
		ranges_remove(&request->holder->held, range_of(&request->change.lock));
	request->holder->unlocking--;
	lock_holders_update(request->mount->holders, request->holder);
	fs_request_reply(request, result);
}

static void unlock(struct fs_request *request, struct lock_holder *holder, struct range range)
{
	request->change.kind = CHANGE_LOCK;
	request->change.flags = 0;
	request->change.lock = (struct lock){.type = LOCK_NONE,
					     .space = holder->space,
					     .first = range.first,
					     .last = range.last,
					     .owner = holder->owner};
	request->holder = holder;
	request->ignores_replica = true;
	request->call.timeout = NEVER;
	request->reply_by = request->started + UNLOCK_WAIT;
	holder->unlocking++;
	fs_request_change(request, unlock_done);
}

/* This may free the holder. */
static void unlock_in_background(struct mount *mount, struct lock_holder *holder, struct range range)
{
	unlock(operation_begin_background(mount, holder->file), holder, range);
}

static struct lock_holder *find_holder(const struct fs_request *request, uint32_t space, uint64_t owner)
{
	return lock_holders_find(request->mount->holders, request->change.file, space, owner);
}

void op_locks_close(struct fs_request *request, int result)
{
	struct lock_holder *holder = find_holder(request, LOCK_SPACE_FCNTL, request->change.lock.owner);

	if (!holder || !holder->held.count) {
		fs_request_reply(request, result);
	} else if (result) {
		unlock_in_background(request->mount, holder, whole_range);
		fs_request_reply(request, result);
	} else {
		unlock(request, holder, whole_range);
	}
}

void op_locks_release(struct mount *mount, const struct handle *handle)
{
	struct lock_holder *holder = lock_holders_of_file(mount->holders, handle->node->id);

	for (struct lock_holder *next; holder; holder = next) {
		bool ends = holder->space == LOCK_SPACE_HOST ? handle->node->opens == 1
							     : holder->handle == handle->serial;

		next = LIST_NEXT(holder, of_file);
		if (ends && holder->held.count)
			unlock_in_background(mount, holder, whole_range);
	}
}

/* Record the outcome of a call for a lock, and return what the program is to be told. */
static int note_outcome(struct fs_request *request)
{
	struct lock_holder *holder = request->holder;
	const struct lock *lock = &request->change.lock;
	bool unknown = request->result == -EIO;
	bool must_undo = unknown && !ranges_overlap(&holder->held, range_of(lock)) && holder->locking == 1;

	if (!request->result || unknown) {
		ranges_add(&holder->held, range_of(lock));
		holder->handle = lock->space == LOCK_SPACE_HOST ? 0 : request->handle->serial;
	}
	if (!request->result)
		holder->exclusive = lock->type == LOCK_EXCLUSIVE;
	holder->locking--;
	lock_holders_update(request->mount->holders, holder);
	if (must_undo)
		unlock_in_background(request->mount, holder, range_of(lock));
	return unknown && request->interrupted ? -EINTR : request->result;
}

/* The previous holder's writes must show in maps, which read their pages without asking the daemon. */
static void reply_granted(struct fs_request *request)
{
	if (!fs_request_defer_unless(
		    request, kernel_cache_pages_clean(request->mount->cache, request->ticket), reply_granted))
		fs_request_reply(request, 0);
}

static void lock_done(struct fs_request *request)
{
	int result = note_outcome(request);

	if (result) {
		fs_request_reply(request, result);
		return;
	}
	request->ignores_replica = false;
	request->ticket = kernel_cache_ticket(request->mount->cache);
	fs_request_then(request, reply_granted);
}

/* An unlock that is under way must not overtake the lock that follows it. */
static void request_lock(struct fs_request *request, const struct lock *lock, request_step *again,
			 request_step *next)
{
	struct lock_holder *holder =
		lock_holders_get(request->mount->holders, request->change.file, lock->space, lock->owner,
				 lock->space == LOCK_SPACE_HOST ? 0 : request->caller.pid);

	if (!holder) {
		fs_request_reply(request, -ENOLCK);
	} else if (holder->unlocking) {
		fs_request_park(request, again);
	} else {
		holder->locking++;
		request->holder = holder;
		request->ignores_replica = true;
		request->change.kind = CHANGE_LOCK;
		request->change.lock = *lock;
		fs_request_change(request, next);
	}
}

static void take_lock(struct fs_request *request)
{
	request->committed = false;
	request->change.flags = request->flags;
	request_lock(request, &request->lock, take_lock, lock_done);
}

static void claim_host_done(struct fs_request *request)
{
	int result = note_outcome(request);

	if (result)
		fs_request_reply(request, result);
	else
		take_lock(request);
}

/* SQLite's WAL mode shares memory through this file, which works on one host only. */
static bool is_wal_index(const struct fs_request *request)
{
	struct slice suffix = slice_of_text(WAL_INDEX_SUFFIX);
	struct entry entry;
	file_id directory;

	return request->lock.space == LOCK_SPACE_FCNTL &&
	       replica_parent(request->mount->replica, request->change.file, &directory, &entry) &&
	       entry.name.size > suffix.size &&
	       slice_equal(slice_of(entry.name.data + entry.name.size - suffix.size, suffix.size), suffix);
}

static void claim_host(struct fs_request *request)
{
	const struct lock_holder *host = find_holder(request, LOCK_SPACE_HOST, 0);
	const struct lock claim = {
		.type = LOCK_EXCLUSIVE, .space = LOCK_SPACE_HOST, .last = whole_range.last};
	bool claimed =
		host && !host->unlocking &&
		peer_lock_status(request->mount->peer, host->file, host->space, host->owner) == LOCKS_HELD;

	request->change.flags = request->flags;
	if (claimed || !is_wal_index(request))
		take_lock(request);
	else
		request_lock(request, &claim, claim_host, claim_host_done);
}

static void set_lock(struct fs_request *request, bool wait)
{
	const struct lock *lock = &request->lock;
	struct lock_holder *holder = find_holder(request, lock->space, lock->owner);
	bool held = holder && ranges_overlap(&holder->held, range_of(lock));

	if (lock->type == LOCK_NONE) {
		if (held)
			unlock(request, holder, range_of(lock));
		else
			fs_request_reply(request, 0);
		return;
	}
	if (wait) {
		request->flags = LOCK_WAIT;
		request->interruptible = true;
	}
	/* Free the shared lock first, as Linux does, or two holders that upgrade at once would deadlock. */
	if (wait && held && lock->space == LOCK_SPACE_FLOCK && lock->type == LOCK_EXCLUSIVE &&
	    !holder->exclusive)
		unlock_in_background(request->mount, holder, whole_range);
	fs_request_then(request, claim_host);
}

static struct lock lock_of(const struct flock *given, uint64_t owner)
{
	uint32_t type = given->l_type == F_RDLCK ? LOCK_SHARED : LOCK_EXCLUSIVE;

	return (struct lock){
		.type = given->l_type == F_UNLCK ? LOCK_NONE : type,
		.space = LOCK_SPACE_FCNTL,
		.first = given->l_start,
		.last = given->l_len ? (uint64_t)given->l_start + given->l_len - 1 : whole_range.last,
		.owner = owner,
		.pid = given->l_pid,
	};
}

static void on_setlk(fuse_req_t fuse_req, fuse_ino_t file, struct fuse_file_info *info, struct flock *given,
		     int wait)
{
	struct fs_request *request = operation_begin(fuse_req, file, info);

	if (!request)
		return;
	request->lock = lock_of(given, info->lock_owner);
	set_lock(request, wait);
}

static void on_flock(fuse_req_t fuse_req, fuse_ino_t file, struct fuse_file_info *info, int operation)
{
	struct fs_request *request = operation_begin(fuse_req, file, info);
	uint32_t type = operation & LOCK_SH ? LOCK_SHARED : LOCK_EXCLUSIVE;

	if (!request)
		return;
	request->lock = (struct lock){.type = operation & LOCK_UN ? LOCK_NONE : type,
				      .space = LOCK_SPACE_FLOCK,
				      .last = whole_range.last,
				      .owner = info->lock_owner,
				      .pid = request->caller.pid};
	set_lock(request, !(operation & LOCK_NB));
}

static void test_lock(struct fs_request *request)
{
	struct peer *peer = request->mount->peer;
	struct flock reply = {.l_type = F_UNLCK};
	struct lock found;

	if (peer_lock_conflict(peer, request->change.file, &request->lock, &found))
		reply = (struct flock){
			.l_type = found.type == LOCK_SHARED ? F_RDLCK : F_WRLCK,
			.l_start = (off_t)found.first,
			.l_len = found.last >= whole_range.last ? 0 : (off_t)(found.last - found.first + 1),
			.l_pid = found.peer == peer_self(peer) ? (pid_t)found.pid : 0,
		};
	fuse_reply_lock(request->fuse_req, &reply);
	fs_request_end(request);
}

static void on_getlk(fuse_req_t fuse_req, fuse_ino_t file, struct fuse_file_info *info, struct flock *given)
{
	struct fs_request *request = operation_begin(fuse_req, file, info);

	if (!request)
		return;
	request->lock = lock_of(given, info->lock_owner);
	request->call.timeout = TEST_WAIT;
	fs_request_catch_up(request, file, test_lock);
}

void op_locks_install(struct fuse_lowlevel_ops *table)
{
	table->getlk = on_getlk;
	table->setlk = on_setlk;
	table->flock = on_flock;
}

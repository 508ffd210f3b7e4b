#include "store/index.h"

#include "copse/core/util/wire.h"
#include "store/fault_guard.h"
#include "store/file.h"
#include "store/mapping.h"
#include "store/verified_db.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define READERS_MAX 8192 /* Editions: more than a snapshot for each member. */
#define READER_SIZE 64   /* Bytes of each in LMDB's lock file, whose header takes two more. */
#define LOCK_FILE INDEX_DIRECTORY "/lock.mdb"
#define DOUBTS_MAX 3 /* New tries of a checkpoint, after an EIO that lack of room does not explain. */
#define ADVICE_RUINED "\nmount it again to refill it from another mirror; with none, restore it from a backup"

struct index {
	struct guard guard;
	struct alarm *alarm;
	int directory; /* The store's. */
	char *path;    /* The same. */
	size_t map_size;
	MDB_env *environment;
	MDB_dbi cells;
	_Atomic uint64_t size;
};

struct edition {
	struct index *index;
	MDB_txn *transaction;
	MDB_cursor *cursor;
	size_t references;
};

static void condemn(struct index *index, const char *cause, char message[STORE_ERROR_MAX])
{
	snprintf(message, STORE_ERROR_MAX, INDEX_FILE " is damaged (%s)" ADVICE_RUINED, cause);
	file_set_flag(index->directory, RUINED_FLAG, true);
}

static _Noreturn void stop_damaged(struct index *index, const char *cause)
{
	char message[STORE_ERROR_MAX];

	guard_set(NULL);
	condemn(index, cause, message);
	alarm_stop(index->alarm, message);
}

/* SIGBUS also comes of a write to LMDB's mapped lock file, where a full file system must copy each block
 * that changes. Such a page can still be read. */
static bool is_unreadable(void *address)
{
	uintptr_t size = (uintptr_t)getpagesize();

	return madvise((char *)address - (uintptr_t)address % size, size, MADV_POPULATE_READ) < 0 &&
	       errno != ENOMEM;
}

static void on_fault(struct guard *guard, int number, void *address)
{
	struct index *index = CONTAINER_OF(guard, struct index, guard);

	if (number == SIGBUS && !is_unreadable(address))
		alarm_stop(index->alarm, "cannot use the index: its disk is full, or memory is short");
	stop_damaged(index,
		     number == SIGBUS ? "a page is missing or cannot be read" : "a page makes no sense");
}

static void on_assertion(MDB_env *environment, const char *text)
{
	(void)text;
	stop_damaged(mdb_env_get_userctx(environment), "a page makes no sense");
}

/* Errnos are positive. LMDB's own codes are negative, and all but these come of what it has read. */
static bool is_damage(int code)
{
	return code < 0 && code != MDB_PANIC && code != MDB_MAP_FULL && code != MDB_READERS_FULL &&
	       code != MDB_TLS_FULL && code != MDB_TXN_FULL && code != MDB_BAD_RSLOT;
}

static const char *cause_of(int code)
{
	return code == MDB_CORRUPTED ? "a cell is missing or does not match its checksum"
				     : mdb_strerror(code);
}

static _Noreturn void stop(struct index *index, const char *action, int code)
{
	char message[STORE_ERROR_MAX];

	if (is_damage(code))
		stop_damaged(index, cause_of(code));
	guard_set(NULL);
	snprintf(message, sizeof(message), "cannot %s the index: %s", action, mdb_strerror(code));
	alarm_stop(index->alarm, message);
}

static void wire_mark(struct wire *wire, struct mark *mark)
{
	wire_u64(wire, &mark->salt);
	wire_u64(wire, &mark->chain);
	wire_u32(wire, &mark->segment);
	wire_u32(wire, &mark->offset);
}

/* The mark is in the same tree as the cells, so that an older root cannot come with a newer mark. */
static int put_mark(MDB_cursor *cursor, struct mark mark, bool empty)
{
	struct wire wire = wire_writer();

	wire_mark(&wire, &mark);
	struct buffer *bytes = wire_finish(&wire);
	int code = chain_set_anchor(cursor, buffer_slice(bytes), empty);

	buffer_unref(bytes);
	return code;
}

static int get_mark(MDB_cursor *cursor, struct mark *mark)
{
	struct slice bytes;

	if (chain_get_anchor(cursor, &bytes) != 0)
		return MDB_CORRUPTED;
	struct wire wire = wire_reader(bytes);

	wire_mark(&wire, mark);
	return wire_done(&wire) ? 0 : MDB_CORRUPTED;
}

/* Commit if all went well, else abort. */
static int finish(MDB_txn *transaction, int code)
{
	if (code == 0)
		return mdb_txn_commit(transaction);
	mdb_txn_abort(transaction);
	return code;
}

static int report(struct index *index, const char *action, int code)
{
	char message[STORE_ERROR_MAX];

	if (code == 0)
		return 0;
	if (code == MDB_MAP_FULL)
		return mapping_fail_full(index->map_size, index->alarm);
	if (!is_damage(code))
		return alarm_fail(index->alarm, code > 0 ? -code : -EIO, "cannot %s the index: %s", action,
				  mdb_strerror(code));
	condemn(index, cause_of(code), message);
	return alarm_fail(index->alarm, -EUCLEAN, "%s", message);
}

static uint64_t bytes_in_use(struct index *index)
{
	MDB_envinfo info;
	MDB_stat tree;

	mdb_env_info(index->environment, &info);
	mdb_env_stat(index->environment, &tree);
	return ((uint64_t)info.me_last_pgno + 1) * tree.ms_psize;
}

uint64_t index_size(struct index *index)
{
	return index->size;
}

static int descriptor_of(struct index *index)
{
	int fd = -1;

	mdb_env_get_fd(index->environment, &fd);
	return fd;
}

static int resize(struct index *index, uint64_t size)
{
	return ftruncate(descriptor_of(index), (off_t)size) < 0 ? errno : 0;
}

/* LMDB would leave holes in this file and write to them through a mapping: SIGBUS, on a full device. */
static int allocate_lock_file(const char *path)
{
	char file[PATH_MAX];

	if (snprintf(file, sizeof(file), "%s/" LOCK_FILE, path) >= PATH_MAX)
		return ENAMETOOLONG;
	int fd = open(file, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, S_IRUSR | S_IWUSR);
	int code = fd < 0 ? errno : posix_fallocate(fd, 0, (off_t)(READERS_MAX + 2) * READER_SIZE);

	file_close(fd);
	return code;
}

static void name_file(const char *path, char file[PATH_MAX])
{
	if (snprintf(file, PATH_MAX, "%s/" INDEX_FILE, path) >= PATH_MAX)
		file[0] = '\0';
}

static int map(struct index *index, const char *path)
{
	char directory[PATH_MAX], file[PATH_MAX];

	if (snprintf(directory, sizeof(directory), "%s/" INDEX_DIRECTORY, path) >= PATH_MAX)
		return ENAMETOOLONG;
	int code = allocate_lock_file(path);

	if (code == 0)
		code = mdb_env_create(&index->environment);
	if (code)
		return code;
	mdb_env_set_mapsize(index->environment, index->map_size);
	mdb_env_set_maxreaders(index->environment, READERS_MAX);
	mdb_env_set_userctx(index->environment, index);
	mdb_env_set_assert(index->environment, on_assertion);
	code = mdb_env_open(index->environment, directory, MDB_NOTLS, S_IRUSR | S_IWUSR);
	name_file(path, file);
	if (code)
		return code == ENOMEM && mapping_overstated(file) ? MDB_INVALID : code;
	/* LMDB leaves this one descriptor to the programs that its process starts. */
	return fcntl(descriptor_of(index), F_SETFD, FD_CLOEXEC) < 0 ? errno : 0;
}

/* With `create`, write the mark; without, read it. */
static int open_tree(struct index *index, bool create, struct mark *mark)
{
	MDB_txn *transaction;
	MDB_cursor *cursor = NULL;
	unsigned flags = 0;
	int code = mdb_txn_begin(index->environment, NULL, create ? 0 : MDB_RDONLY, &transaction);

	if (code)
		return code;
	code = mdb_dbi_open(transaction, NULL, 0, &index->cells);
	if (code == 0 && (mdb_dbi_flags(transaction, index->cells, &flags) != 0 || flags != 0))
		code = MDB_INCOMPATIBLE;
	if (code == 0)
		code = mdb_cursor_open(transaction, index->cells, &cursor);
	if (code == 0)
		code = create ? put_mark(cursor, *mark, true) : get_mark(cursor, mark);
	mdb_cursor_close(cursor);
	return finish(transaction, code);
}

int index_create(const char *path, struct mark start, struct alarm *alarm)
{
	struct index index = {.alarm = alarm, .directory = -1};
	char file[PATH_MAX];
	int result = mapping_choose_size(0, &index.map_size, alarm);

	if (result < 0)
		return result;
	name_file(path, file);
	int code = unlink(file) < 0 && errno != ENOENT ? errno : map(&index, path);

	if (code == 0)
		code = open_tree(&index, true, &start);
	mdb_env_close(index.environment);
	return report(&index, "create", code);
}

/* LMDB would take an empty file for a new index. */
static int load(struct index *index, const char *path, uint64_t size, struct mark *mark)
{
	int code = size ? map(index, path) : 0;

	if (code == 0 && (size == 0 || size < bytes_in_use(index)))
		return alarm_fail(index->alarm, -EUCLEAN, INDEX_FILE " is truncated" ADVICE_RUINED);
	if (code == 0)
		code = open_tree(index, false, mark);
	if (code == 0)
		code = mdb_env_sync(index->environment, true);
	if (code == 0)
		index->size = bytes_in_use(index);
	return report(index, "open", code);
}

int index_open(struct index **index, const char *path, int directory, struct mark *mark, struct alarm *alarm)
{
	struct index *made = *index = allocate(sizeof(*made));
	struct stat info;

	*made = (struct index){.guard = {on_fault}, .alarm = alarm, .directory = directory};
	made->path = duplicate(path, strlen(path) + 1);
	if (fstatat(directory, INDEX_FILE, &info, 0) < 0)
		return errno == ENOENT ? alarm_fail(alarm, -EUCLEAN, INDEX_FILE " is missing" ADVICE_RUINED)
				       : alarm_fail_call(alarm, "open " INDEX_FILE);
	int result = mapping_choose_size((uint64_t)info.st_size, &made->map_size, alarm);

	if (result < 0)
		return result;
	guards_install();
	guard_set(&made->guard);
	result = load(made, path, (uint64_t)info.st_size, mark);
	guard_set(NULL);
	return result;
}

/* The header that failed may or may not show now. Either way the tables that were being written lie above
 * the index, and writing them twice does no harm. */
void index_reopen(struct index *index)
{
	struct mark mark;

	mdb_env_close(index->environment);
	index->environment = NULL;
	guard_set(&index->guard);
	int code = map(index, index->path);

	if (code == 0)
		code = open_tree(index, false, &mark);
	if (code)
		stop(index, "reopen", code);
	guard_set(NULL);
}

void index_close(struct index *index)
{
	if (!index)
		return;
	mdb_env_close(index->environment);
	free(index->path);
	free(index);
}

static int apply(MDB_cursor *cursor, const struct memtable *table)
{
	int code = 0;

	for (struct cell *cell = memtable_seek(table, slice_of("", 0)); cell && !code;
	     cell = memtable_next(cell))
		code = cell->removed ? chain_erase(cursor, cell_key(cell))
				     : chain_put(cursor, cell_key(cell), cell_value(cell));
	return code;
}

/* LMDB does not write a page that it frees at once, so its file may end before its last page, which
 * index_open() would take for truncation. A hole past the most that a commit can use rules that out: it
 * copies each old page once, and fills new pages to a quarter at least. */
static int make_room(struct index *index, struct memtable *const *tables, size_t count)
{
	uint64_t size = 2 * bytes_in_use(index) + MIB;

	for (size_t n = 0; n < count; n++)
		size += 8 * (uint64_t)memtable_size(tables[n]);
	return resize(index, size);
}

static int commit(struct index *index, struct memtable *const *tables, size_t count, struct mark mark)
{
	MDB_txn *transaction;
	MDB_cursor *cursor; /* It ends with the transaction. */
	int code = make_room(index, tables, count);

	if (code == 0)
		code = mdb_txn_begin(index->environment, NULL, 0, &transaction);
	if (code)
		return code;
	code = mdb_cursor_open(transaction, index->cells, &cursor);
	for (size_t n = 0; n < count && !code; n++)
		code = apply(cursor, tables[n]);
	return finish(transaction, code ? code : put_mark(cursor, mark, false));
}

/* LMDB reports a short write as EIO. A write to the far end of make_room()'s hole tells the cause. */
static bool out_of_room(struct index *index)
{
	static const uint8_t zeros[64 * KIB];
	struct stat info;

	return fstat(descriptor_of(index), &info) == 0 &&
	       (uint64_t)info.st_size >= bytes_in_use(index) + MIB &&
	       !file_write(descriptor_of(index), slice_of(zeros, sizeof(zeros)), (uint64_t)info.st_size) &&
	       lacks_room(errno);
}

/* A commit that fails changes no page in use, and the next one writes all of its own pages again. */
int index_write(struct index *index, struct memtable *const *tables, size_t count, struct mark mark,
		struct reserve *reserve)
{
	struct need need = {0};
	int code, doubts = 0, cause = EIO;

	guard_set(&index->guard);
	while ((code = commit(index, tables, count, mark)) != 0 && code != MDB_PANIC) {
		if (code == EIO && out_of_room(index))
			code = ENOSPC;
		errno = cause = code;
		if (code == EIO ? doubts++ == DOUBTS_MAX : !reserve_retry(reserve, &need))
			break;
	}
	reserve_settle(reserve, &need);
	index->size = bytes_in_use(index);
	guard_set(NULL);
	if (code == MDB_PANIC)
		return cause == EIO ? report(index, "write", cause) : INDEX_MUST_REOPEN;
	return report(index, "write", code ? code : resize(index, index->size));
}

struct edition *edition_open(struct index *index)
{
	struct edition *edition = allocate(sizeof(*edition));

	guard_set(&index->guard);
	int code = mdb_txn_begin(index->environment, NULL, MDB_RDONLY, &edition->transaction);

	if (code == 0)
		code = mdb_cursor_open(edition->transaction, index->cells, &edition->cursor);
	if (code)
		stop(index, "read", code);
	guard_set(NULL);
	edition->index = index;
	return edition_hold(edition);
}

struct edition *edition_hold(struct edition *edition)
{
	edition->references++;
	return edition;
}

void edition_release(struct edition *edition)
{
	if (--edition->references > 0)
		return;
	mdb_cursor_close(edition->cursor);
	mdb_txn_abort(edition->transaction);
	free(edition);
}

/* Gets use the cursor too, since a key on the page of the last one is then found at once. */
static MDB_cursor *enter(struct edition *edition)
{
	guard_set(&edition->index->guard);
	return edition->cursor;
}

static bool leave(struct edition *edition, int code)
{
	if (code && code != MDB_NOTFOUND)
		stop(edition->index, "read", code);
	guard_set(NULL);
	return code == 0;
}

bool edition_get(struct edition *edition, struct slice key, struct slice *value)
{
	return leave(edition, chain_get(enter(edition), key, value));
}

bool edition_seek(struct edition *edition, struct slice from, struct slice *key, struct slice *value)
{
	return leave(edition, chain_seek(enter(edition), from, key, value));
}

bool edition_next(struct edition *edition, struct slice *key, struct slice *value)
{
	return leave(edition, chain_next(enter(edition), key, value));
}

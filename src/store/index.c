/* Opens, writes and reads the index in LMDB, and tells damage from other failures. */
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

#define READERS_MAX 8192 /* Enough for more than one read transaction for each member. */
/* Bytes of each reader's slot in LMDB's lock file. The file's header takes two more slots. */
#define READER_SIZE 64
#define LOCK_FILE INDEX_DIRECTORY "/lock.mdb"
/* A checkpoint is retried this many times after an EIO that lack of room does not explain. */
#define EIO_RETRIES_MAX 3
#define ADVICE_RUINED "\nmount it again to refill it from another mirror; with none, restore it from a backup"

struct index {
	struct fault_guard guard;
	struct wakeup *wakeup;
	int directory; /* The store's directory. */
	char *path;    /* The store's path. */
	size_t map_size;
	MDB_env *environment;
	MDB_dbi cells;
	_Atomic uint64_t size;
};

struct index_reader {
	struct index *index;
	MDB_txn *transaction;
	MDB_cursor *cursor;
	size_t references;
};

static void flag_ruined(struct index *index, const char *cause, char message[STORE_ERROR_MAX])
{
	snprintf(message, STORE_ERROR_MAX, INDEX_FILE " is damaged (%s)" ADVICE_RUINED, cause);
	file_set_flag(index->directory, RUINED_FLAG, true);
}

static _Noreturn void stop_damaged(struct index *index, const char *cause)
{
	char message[STORE_ERROR_MAX];

	fault_guard_set(NULL);
	flag_ruined(index, cause, message);
	wakeup_fail_and_exit(index->wakeup, message);
}

/* Whether the page at `address` cannot be read, which means damage. SIGBUS is also raised by a write to
 * LMDB's mapped lock file on a full copy-on-write file system, but such a page can still be read. */
static bool is_unreadable(void *address)
{
	uintptr_t size = (uintptr_t)getpagesize();

	return madvise((char *)address - (uintptr_t)address % size, size, MADV_POPULATE_READ) < 0 &&
	       errno != ENOMEM;
}

static void on_fault(struct fault_guard *guard, int number, void *address)
{
	struct index *index = CONTAINER_OF(guard, struct index, guard);

	if (number == SIGBUS && !is_unreadable(address))
		wakeup_fail_and_exit(index->wakeup,
				     "cannot use the index: its disk is full, or memory is short");
	stop_damaged(index,
		     number == SIGBUS ? "a page is missing or cannot be read" : "a page makes no sense");
}

static void on_assertion(MDB_env *environment, const char *text)
{
	(void)text;
	stop_damaged(mdb_env_get_userctx(environment), "a page makes no sense");
}

/* Errnos are positive. LMDB's own codes are negative, and all but those below are caused by data that it has
 * read. */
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

static _Noreturn void stop_on_error(struct index *index, const char *action, int code)
{
	char message[STORE_ERROR_MAX];

	if (is_damage(code))
		stop_damaged(index, cause_of(code));
	fault_guard_set(NULL);
	snprintf(message, sizeof(message), "cannot %s the index: %s", action, mdb_strerror(code));
	wakeup_fail_and_exit(index->wakeup, message);
}

static void wire_log_position(struct wire *wire, struct log_position *position)
{
	wire_u64(wire, &position->salt);
	wire_u64(wire, &position->running_hash);
	wire_u32(wire, &position->segment);
	wire_u32(wire, &position->offset);
}

/* The log position is in the same tree as the cells, so that an older root page cannot come with a newer
 * position. */
static int put_log_position(MDB_cursor *cursor, struct log_position position, bool empty)
{
	struct wire wire = wire_writer();

	wire_log_position(&wire, &position);
	struct buffer *bytes = wire_finish(&wire);
	int code = verified_db_set_terminator(cursor, buffer_slice(bytes), empty);

	buffer_unref(bytes);
	return code;
}

static int get_log_position(MDB_cursor *cursor, struct log_position *position)
{
	struct slice bytes;

	if (verified_db_get_terminator(cursor, &bytes) != 0)
		return MDB_CORRUPTED;
	struct wire wire = wire_reader(bytes);

	wire_log_position(&wire, position);
	return wire_done(&wire) ? 0 : MDB_CORRUPTED;
}

/* Commit if `code` is 0, and otherwise abort. */
static int commit_or_abort(MDB_txn *transaction, int code)
{
	if (code == 0)
		return mdb_txn_commit(transaction);
	mdb_txn_abort(transaction);
	return code;
}

static int report_error(struct index *index, const char *action, int code)
{
	char message[STORE_ERROR_MAX];

	if (code == 0)
		return 0;
	if (code == MDB_MAP_FULL)
		return mapping_fail_full(index->map_size, index->wakeup);
	if (!is_damage(code))
		return wakeup_report_failure(index->wakeup, code > 0 ? -code : -EIO,
					     "cannot %s the index: %s", action, mdb_strerror(code));
	flag_ruined(index, cause_of(code), message);
	return wakeup_report_failure(index->wakeup, -EUCLEAN, "%s", message);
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

/* Allocate LMDB's lock file in full. LMDB would leave holes in it and write to them through a mapping, which
 * raises SIGBUS on a full device. */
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
		return code == ENOMEM && mapping_exceeds_file(file) ? MDB_INVALID : code;
	/* LMDB opens this one descriptor without close-on-exec. */
	return fcntl(descriptor_of(index), F_SETFD, FD_CLOEXEC) < 0 ? errno : 0;
}

/* With `create`, write the log position; without, read it. */
static int open_tree(struct index *index, bool create, struct log_position *position)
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
		code = create ? put_log_position(cursor, *position, true)
			      : get_log_position(cursor, position);
	mdb_cursor_close(cursor);
	return commit_or_abort(transaction, code);
}

int index_create(const char *path, struct log_position start, struct wakeup *wakeup)
{
	struct index index = {.wakeup = wakeup, .directory = -1};
	char file[PATH_MAX];
	int result = mapping_choose_size(0, &index.map_size, wakeup);

	if (result < 0)
		return result;
	name_file(path, file);
	int code = unlink(file) < 0 && errno != ENOENT ? errno : map(&index, path);

	if (code == 0)
		code = open_tree(&index, true, &start);
	mdb_env_close(index.environment);
	return report_error(&index, "create", code);
}

/* An empty file counts as truncated, since LMDB would take it for a new index. */
static int load(struct index *index, const char *path, uint64_t size, struct log_position *position)
{
	int code = size ? map(index, path) : 0;

	if (code == 0 && (size == 0 || size < bytes_in_use(index)))
		return wakeup_report_failure(index->wakeup, -EUCLEAN,
					     INDEX_FILE " is truncated" ADVICE_RUINED);
	if (code == 0)
		code = open_tree(index, false, position);
	if (code == 0)
		code = mdb_env_sync(index->environment, true);
	if (code == 0)
		index->size = bytes_in_use(index);
	return report_error(index, "open", code);
}

int index_open(struct index **index, const char *path, int directory, struct log_position *position,
	       struct wakeup *wakeup)
{
	struct index *made = *index = allocate(sizeof(*made));
	struct stat info;

	*made = (struct index){.guard = {on_fault}, .wakeup = wakeup, .directory = directory};
	made->path = duplicate(path, strlen(path) + 1);
	if (fstatat(directory, INDEX_FILE, &info, 0) < 0)
		return errno == ENOENT ? wakeup_report_failure(wakeup, -EUCLEAN,
							       INDEX_FILE " is missing" ADVICE_RUINED)
				       : wakeup_fail_errno(wakeup, "open " INDEX_FILE);
	int result = mapping_choose_size((uint64_t)info.st_size, &made->map_size, wakeup);

	if (result < 0)
		return result;
	fault_guard_install();
	fault_guard_set(&made->guard);
	result = load(made, path, (uint64_t)info.st_size, position);
	fault_guard_set(NULL);
	return result;
}

/* The header whose write failed may or may not be visible now. Either way the tables that were being written
 * are still layered above the index, and writing them twice does no harm. */
void index_reopen(struct index *index)
{
	struct log_position position;

	mdb_env_close(index->environment);
	index->environment = NULL;
	fault_guard_set(&index->guard);
	int code = map(index, index->path);

	if (code == 0)
		code = open_tree(index, false, &position);
	if (code)
		stop_on_error(index, "reopen", code);
	fault_guard_set(NULL);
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

	for (struct memtable_cell *cell = memtable_seek(table, slice_of("", 0)); cell && !code;
	     cell = memtable_next(cell))
		code = cell->removed ? verified_db_remove(cursor, cell_key(cell))
				     : verified_db_put(cursor, cell_key(cell), cell_value(cell));
	return code;
}

/* Extend the file with a hole beyond the most that a commit can use. LMDB does not write a page that it frees
 * at once, so the file could otherwise end before its last page, which index_open() would take for
 * truncation. A commit copies each old page once, and fills new pages to a quarter at least. */
static int extend_file(struct index *index, struct memtable *const *tables, size_t count)
{
	uint64_t size = 2 * bytes_in_use(index) + MIB;

	for (size_t n = 0; n < count; n++)
		size += 8 * (uint64_t)memtable_size(tables[n]);
	return resize(index, size);
}

static int commit(struct index *index, struct memtable *const *tables, size_t count,
		  struct log_position position)
{
	MDB_txn *transaction;
	MDB_cursor *cursor; /* It is freed with the transaction. */
	int code = extend_file(index, tables, count);

	if (code == 0)
		code = mdb_txn_begin(index->environment, NULL, 0, &transaction);
	if (code)
		return code;
	code = mdb_cursor_open(transaction, index->cells, &cursor);
	for (size_t n = 0; n < count && !code; n++)
		code = apply(cursor, tables[n]);
	return commit_or_abort(transaction, code ? code : put_log_position(cursor, position, false));
}

/* LMDB reports a short write as EIO. A write at the far end of extend_file()'s hole shows whether the device
 * is full. */
static bool out_of_room(struct index *index)
{
	static const uint8_t zeros[64 * KIB];
	struct stat info;

	return fstat(descriptor_of(index), &info) == 0 &&
	       (uint64_t)info.st_size >= bytes_in_use(index) + MIB &&
	       !file_write(descriptor_of(index), slice_of(zeros, sizeof(zeros)), (uint64_t)info.st_size) &&
	       lacks_room(errno);
}

/* A retry is safe: a failed commit changes no page in use, and the next one writes all of its own pages
 * again. */
int index_write(struct index *index, struct memtable *const *tables, size_t count,
		struct log_position position, struct reserve *reserve)
{
	struct reserve_use use = {0};
	int code, eio_retries = 0, cause = EIO;

	fault_guard_set(&index->guard);
	while ((code = commit(index, tables, count, position)) != 0 && code != MDB_PANIC) {
		if (code == EIO && out_of_room(index))
			code = ENOSPC;
		errno = cause = code;
		if (code == EIO ? eio_retries++ == EIO_RETRIES_MAX : !reserve_retry(reserve, &use))
			break;
	}
	reserve_end_use(reserve, &use);
	index->size = bytes_in_use(index);
	fault_guard_set(NULL);
	if (code == MDB_PANIC)
		return cause == EIO ? report_error(index, "write", cause) : INDEX_MUST_REOPEN;
	return report_error(index, "write", code ? code : resize(index, index->size));
}

struct index_reader *index_reader_open(struct index *index)
{
	struct index_reader *reader = allocate(sizeof(*reader));

	fault_guard_set(&index->guard);
	int code = mdb_txn_begin(index->environment, NULL, MDB_RDONLY, &reader->transaction);

	if (code == 0)
		code = mdb_cursor_open(reader->transaction, index->cells, &reader->cursor);
	if (code)
		stop_on_error(index, "read", code);
	fault_guard_set(NULL);
	reader->index = index;
	return index_reader_ref(reader);
}

struct index_reader *index_reader_ref(struct index_reader *reader)
{
	reader->references++;
	return reader;
}

void index_reader_unref(struct index_reader *reader)
{
	if (--reader->references > 0)
		return;
	mdb_cursor_close(reader->cursor);
	mdb_txn_abort(reader->transaction);
	free(reader);
}

/* Set the fault guard and return the cursor. Gets use the cursor too, since it finds a key at once that is on
 * the same page as the last. */
static MDB_cursor *begin_read(struct index_reader *reader)
{
	fault_guard_set(&reader->index->guard);
	return reader->cursor;
}

static bool end_read(struct index_reader *reader, int code)
{
	if (code && code != MDB_NOTFOUND)
		stop_on_error(reader->index, "read", code);
	fault_guard_set(NULL);
	return code == 0;
}

bool index_reader_get(struct index_reader *reader, struct slice key, struct slice *value)
{
	return end_read(reader, verified_db_get(begin_read(reader), key, value));
}

bool index_reader_seek(struct index_reader *reader, struct slice from, struct slice *key, struct slice *value)
{
	return end_read(reader, verified_db_seek(begin_read(reader), from, key, value));
}

bool index_reader_next(struct index_reader *reader, struct slice *key, struct slice *value)
{
	return end_read(reader, verified_db_next(begin_read(reader), key, value));
}

/* The index: the cells as of the last checkpoint, in LMDB, with the log position from which to replay. */
#ifndef COPSE_STORE_INDEX_H
#define COPSE_STORE_INDEX_H

#include "store/memtable.h"
#include "store/reserve.h"
#include "store/segment_record.h"
#include "store/wakeup.h"

#define INDEX_DIRECTORY "index"
#define INDEX_FILE INDEX_DIRECTORY "/data.mdb"
#define RUINED_FLAG "ruined" /* This file is made beside the index once damage has been found in it. */

struct index;

/* Make an empty index in the store at `path`, replacing any that is there. */
int index_create(const char *path, struct log_position start, struct wakeup *wakeup);
/* `directory` is a descriptor of `path`, and stays the caller's. Close the result even after a failure. */
int index_open(struct index **index, const char *path, int directory, struct log_position *position,
	       struct wakeup *wakeup);
void index_close(struct index *index);

/* Bytes of the index file. A checkpoint may need as many again, as it copies each page that it changes. */
uint64_t index_size(struct index *index);

/* A result of index_write(): LMDB has failed to write a header, and now refuses all new transactions. */
#define INDEX_MUST_REOPEN 1

/* Write frozen tables, oldest first, and the log position at which they end, atomically and durably. Waits
 * for room. Any one thread at a time may call. After INDEX_MUST_REOPEN the open readers still work, and the
 * caller must reopen the index and repeat the write. */
int index_write(struct index *index, struct memtable *const *tables, size_t count,
		struct log_position position, struct reserve *reserve);

/* No reader may be open. A failure ends in wakeup_fail_and_exit(). */
void index_reopen(struct index *index);

/* A reader sees the index as of one instant, through an LMDB transaction. Its slices last as long as it does.
 * A failure ends in wakeup_fail_and_exit(). */
struct index_reader;

struct index_reader *index_reader_open(struct index *index); /* Returns one reference. */
struct index_reader *index_reader_ref(struct index_reader *reader);
void index_reader_unref(struct index_reader *reader);

bool index_reader_get(struct index_reader *reader, struct slice key, struct slice *value);
/* Seek finds the first cell at or after `from`. Next finds the cell after the last that either of them
 * returned. */
bool index_reader_seek(struct index_reader *reader, struct slice from, struct slice *key,
		       struct slice *value);
bool index_reader_next(struct index_reader *reader, struct slice *key, struct slice *value);

#endif

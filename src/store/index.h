/* The cells as of the last checkpoint, in LMDB, with the mark in the log from which to replay. */
#ifndef COPSE_STORE_INDEX_H
#define COPSE_STORE_INDEX_H

#include "store/memtable.h"
#include "store/reserve.h"
#include "store/segment_record.h"
#include "store/wakeup.h"

#define INDEX_DIRECTORY "index"
#define INDEX_FILE INDEX_DIRECTORY "/data.mdb"
#define RUINED_FLAG "ruined" /* Beside the index, once damage has been found in it. */

struct index;

/* Make an empty index in the store at `path`, replacing any that is there. */
int index_create(const char *path, struct mark start, struct alarm *alarm);
/* `directory` is that of `path`, and stays the caller's. Close the result even after a failure. */
int index_open(struct index **index, const char *path, int directory, struct mark *mark, struct alarm *alarm);
void index_close(struct index *index);

/* Bytes of its file. A checkpoint may need as many again, as it copies each page that it changes. */
uint64_t index_size(struct index *index);

/* LMDB refuses all new transactions once it has failed to write a header. */
#define INDEX_MUST_REOPEN 1

/* Apply frozen tables, oldest first, and the mark at which they end: all or nothing, and durably.
 * Waits for room. Any one thread at a time may call. After INDEX_MUST_REOPEN the editions that are open
 * still work, and the write is to be repeated once the index has been reopened. */
int index_write(struct index *index, struct memtable *const *tables, size_t count, struct mark mark,
		struct reserve *reserve);

/* No edition may be open. A failure ends in alarm_stop(). */
void index_reopen(struct index *index);

/* The index at one instant. Its slices last as long as it does. A failure ends in alarm_stop(). */
struct edition;

struct edition *edition_open(struct index *index); /* One reference. */
struct edition *edition_hold(struct edition *edition);
void edition_release(struct edition *edition);

bool edition_get(struct edition *edition, struct slice key, struct slice *value);
/* The first cell at or after `from`, and the one after the last that either returned. */
bool edition_seek(struct edition *edition, struct slice from, struct slice *key, struct slice *value);
bool edition_next(struct edition *edition, struct slice *key, struct slice *value);

#endif

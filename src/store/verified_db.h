/* Cells in an LMDB database, stored so that a read detects damage. Each value ends in a checksum, and in a
 * hash of its key and the previous key. So a cell that has dropped out of the database is noticed too.
 *
 * All functions return 0 or a code of LMDB: MDB_NOTFOUND if there is no such cell, MDB_CORRUPTED for
 * damage. */
#ifndef COPSE_STORE_VERIFIED_DB_H
#define COPSE_STORE_VERIFIED_DB_H

#include "copse/core/util/base.h"

#include <lmdb.h>

/* The terminator is the last entry. It is not a cell, but has a value. It must be set first, with `empty`
 * true. */
int verified_db_set_terminator(MDB_cursor *cursor, struct slice value, bool empty);
int verified_db_get_terminator(MDB_cursor *cursor, struct slice *value);

int verified_db_get(MDB_cursor *cursor, struct slice key, struct slice *value);
/* Seek finds the first cell at or after `from`. Next finds the cell after the cursor's. */
int verified_db_seek(MDB_cursor *cursor, struct slice from, struct slice *key, struct slice *value);
int verified_db_next(MDB_cursor *cursor, struct slice *key, struct slice *value);

int verified_db_put(MDB_cursor *cursor, struct slice key, struct slice value);
/* Removing a cell that does not exist is not an error. */
int verified_db_remove(MDB_cursor *cursor, struct slice key);

#endif

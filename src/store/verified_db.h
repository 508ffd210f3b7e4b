/* Cells in an LMDB tree, kept so that damage cannot pass for an answer. Each value ends in a checksum, and in
 * a link: a hash of its key and of the key before it. So a cell that has dropped out of the tree is missed.
 *
 * All return 0 or a code of LMDB: MDB_NOTFOUND if there is no such cell, MDB_CORRUPTED for damage. */
#ifndef COPSE_STORE_VERIFIED_DB_H
#define COPSE_STORE_VERIFIED_DB_H

#include "copse/core/util/base.h"

#include <lmdb.h>

/* The chain ends in an anchor, which is no cell but holds a value. It is set first, in an empty tree. */
int verified_db_set_terminator(MDB_cursor *cursor, struct slice value, bool empty);
int verified_db_get_terminator(MDB_cursor *cursor, struct slice *value);

int verified_db_get(MDB_cursor *cursor, struct slice key, struct slice *value);
/* The first cell at or after `from`, and the one after the cursor's. */
int verified_db_seek(MDB_cursor *cursor, struct slice from, struct slice *key, struct slice *value);
int verified_db_next(MDB_cursor *cursor, struct slice *key, struct slice *value);

int verified_db_put(MDB_cursor *cursor, struct slice key, struct slice value);
/* It is no failure that there is none. */
int verified_db_remove(MDB_cursor *cursor, struct slice key);

#endif

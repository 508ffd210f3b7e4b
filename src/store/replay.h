/* Replay, which reads the log from the last checkpoint on when a store is opened. */
#ifndef COPSE_STORE_REPLAY_H
#define COPSE_STORE_REPLAY_H

#include "store/memtable.h"
#include "store/segment_record.h"
#include "store/wakeup.h"

/* Apply to `table` each batch from `position` to the end of the log, and move `position` past the last whole
 * record. All of that is durable on return. `last` is the highest segment in `directory`.
 *
 * A break in a part that is known to have been durable is damage, not a torn tail. `*damage` then says what
 * is wrong with the segment at `position`, and is NULL otherwise. A damaged blob does not count as a break,
 * since a read of it will detect the damage. */
int replay(int directory, uint32_t last, struct log_position *position, struct memtable *table,
	   const char **damage, struct wakeup *wakeup);

#endif

/* Turns what the core reports into the events of watch.h. Their paths are found once the core has
 * returned, so they wait here until then. Nothing is kept while no one watches. */
#ifndef COPSE_FS_WATCH_QUEUE_H
#define COPSE_FS_WATCH_QUEUE_H

#include "copse/fs/watch.h"

/* Zeroed, it is empty. */
struct feed {
	struct watcher *watchers;
	struct news *news;
	size_t count, capacity;
	bool overflowed;
};

void feed_add_watcher(struct feed *feed, struct watcher *watcher);
void feed_remove_watcher(struct feed *feed, struct watcher *watcher);

/* As in struct observer. */
void feed_file_changed(struct feed *feed, file_id file, uint64_t length, bool own);
void feed_entry_changed(struct feed *feed, file_id directory, struct slice name, file_id was, file_id now,
			bool own);

/* Tell the watchers all that has been reported. The replica must be readable. */
void feed_deliver(struct feed *feed, struct replica *replica);
/* Forget it instead. */
void feed_clear(struct feed *feed);

#endif

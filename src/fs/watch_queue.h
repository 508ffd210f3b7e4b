/* Turns what the core reports into the events of watch.h. Their paths are found once the core has
 * returned, so they wait here until then. Nothing is kept while no one watches. */
#ifndef COPSE_FS_WATCH_QUEUE_H
#define COPSE_FS_WATCH_QUEUE_H

#include "copse/fs/watch.h"

/* Zeroed, it is empty. */
struct watch_queue {
	struct watcher *watchers;
	struct queued_event *events;
	size_t count, capacity;
	bool overflowed;
};

void watch_queue_add_watcher(struct watch_queue *queue, struct watcher *watcher);
void watch_queue_remove_watcher(struct watch_queue *queue, struct watcher *watcher);

/* As in struct observer. */
void watch_queue_file_changed(struct watch_queue *queue, file_id file, uint64_t length, bool own);
void watch_queue_entry_changed(struct watch_queue *queue, file_id directory, struct slice name, file_id was,
			       file_id now, bool own);

/* Tell the watchers all that has been reported. The replica must be readable. */
void watch_queue_deliver(struct watch_queue *queue, struct replica *replica);
/* Forget it instead. */
void watch_queue_clear(struct watch_queue *queue);

#endif

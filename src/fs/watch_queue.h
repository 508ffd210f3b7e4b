/* Turns the changes that the core reports into the events of `copse watch`. An event's path can be found only
 * once the core has returned, so events are queued until then. Nothing is queued while no one watches. */
#ifndef COPSE_FS_WATCH_QUEUE_H
#define COPSE_FS_WATCH_QUEUE_H

#include "copse/fs/watcher.h"

/* Zeroed, it is empty. */
struct watch_queue {
	struct watcher *watchers;
	struct queued_event *events;
	size_t count, capacity;
	bool overflowed;
};

void watch_queue_add_watcher(struct watch_queue *queue, struct watcher *watcher);
void watch_queue_remove_watcher(struct watch_queue *queue, struct watcher *watcher);

/* These take the callbacks of struct observer. */
void watch_queue_file_changed(struct watch_queue *queue, file_id file, uint64_t length, bool own);
void watch_queue_entry_changed(struct watch_queue *queue, file_id directory, struct slice name, file_id was,
			       file_id now, bool own);

/* Deliver all queued events to the watchers. The replica must be readable. */
void watch_queue_deliver(struct watch_queue *queue, struct replica *replica);
/* Discard all queued events. */
void watch_queue_clear(struct watch_queue *queue);

#endif

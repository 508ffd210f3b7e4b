/* Reports each change that this replica applies, its own included, for `copse watch`. */
#ifndef COPSE_FS_WATCHER_H
#define COPSE_FS_WATCHER_H

#include "copse/fs/fs.h"

enum watch_kind {
	WATCH_CREATED,    /* A name appeared. A rename is a creation or replacement, and a removal. */
	WATCH_REPLACED,   /* A name now stands for another file. */
	WATCH_REMOVED,    /* A name is gone. */
	WATCH_WRITTEN,    /* Content or size changed. */
	WATCH_ATTRIBUTES, /* Only mode, owner, times or xattrs changed. */
	WATCH_OVERFLOW,   /* Changes came too fast and some were left out. Its path is "". */
};

struct watch_event {
	enum watch_kind kind;
	const char *path; /* Relative to the top directory, which is "". Valid during the callback only. */
	file_id file;
	uint64_t version; /* The file's version when the event is delivered; 0 if it is gone. */
	bool own;         /* Made through this mount. */
};

/* Receives the events of the whole volume. The caller owns it and sets `changed`, which is called from
 * fs_run() and may call fs_unwatch() on its own watcher. */
struct watcher {
	void (*changed)(struct watcher *watcher, const struct watch_event *event);
	struct watcher *next; /* Private. */
};

void fs_watch(struct fs *fs, struct watcher *watcher);
void fs_unwatch(struct fs *fs, struct watcher *watcher);

/* "created", "replaced", "removed", "written", "attributes" or "overflow". */
const char *watch_kind_name(enum watch_kind kind);

#endif

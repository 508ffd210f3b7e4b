/* The segment files: which there are, and reading blobs from them without a wait. */
#ifndef COPSE_STORE_SEGMENTS_H
#define COPSE_STORE_SEGMENTS_H

#include "store/wakeup.h"

#define SEGMENTS_DIRECTORY "segments"

struct segments;

/* List the files in `directory`, which stays the caller's. Close the result even after a failure. */
int segments_open(struct segments **segments, int directory, struct wakeup *wakeup);
void segments_close(struct segments *segments);

/* The last segment now has this size, or is followed by this new one. */
void segments_set_last(struct segments *segments, uint32_t id, uint64_t size);
uint32_t segments_last(const struct segments *segments); /* 0 if there is none. */
/* As in struct disk. */
bool segments_next(const struct segments *segments, uint32_t after, struct segment *segment);
/* No longer list a sealed segment; it can still be read. False if it was not listed. */
bool segments_hide(struct segments *segments, uint32_t id);
/* No longer read it either, so that its file can be removed. */
void segments_forget(struct segments *segments, uint32_t id);

/* Give those from `first` on a second name in `directory`, where the file system can. */
void segments_link(const struct segments *segments, uint32_t first, int directory);

/* Copy out a blob that is in its file, unverified. -EAGAIN and -EIO are as in struct disk. */
int segments_read(struct segments *segments, const struct blob *blob, uint8_t *out);

/* As openat(2) and unlinkat(2). Any thread may call these. */
int segment_file_open(int directory, uint32_t id, int flags);
int segment_file_remove(int directory, uint32_t id);
/* Make an empty one durably, if it is missing. A failure leaves its cause in errno. */
bool segment_file_make(int directory, uint32_t id);

#endif

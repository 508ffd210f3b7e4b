/* The list of segment files, and non-blocking reads of blobs from them. */
#ifndef COPSE_STORE_SEGMENTS_H
#define COPSE_STORE_SEGMENTS_H

#include "store/wakeup.h"

#define SEGMENTS_DIRECTORY "segments"

struct segments;

/* List the files in `directory`, which stays the caller's. Close the result even after a failure. */
int segments_open(struct segments **segments, int directory, struct wakeup *wakeup);
void segments_close(struct segments *segments);

/* Set the size of the last segment, or add `id` as the new last one. */
void segments_set_last(struct segments *segments, uint32_t id, uint64_t size);
uint32_t segments_last(const struct segments *segments); /* 0 if there is none. */
uint64_t segments_size(const struct segments *segments); /* In bytes, those that are hidden included. */
/* Implements `next_segment` of struct disk. */
bool segments_next(const struct segments *segments, uint32_t after, struct segment *segment);
/* Stop listing a sealed segment, which can still be read. Returns false if it was not listed. */
bool segments_hide(struct segments *segments, uint32_t id);
/* Forget a hidden segment entirely, so that its file can be removed. */
void segments_forget(struct segments *segments, uint32_t id);

/* Hard-link the segments from `first` on into `directory`, if the file system allows it. */
void segments_link(const struct segments *segments, uint32_t first, int directory);

/* Copy out a blob that is in its file, unverified. -EAGAIN and -EIO are as in struct disk. */
int segments_read(struct segments *segments, const struct blob *blob, uint8_t *out);

/* Open or remove a segment's file, as openat(2) and unlinkat(2) do. Any thread may call these. */
int segment_file_open(int directory, uint32_t id, int flags);
int segment_file_remove(int directory, uint32_t id);
/* Durably create an empty segment file, if it is missing. A failure leaves its cause in errno. */
bool segment_file_make(int directory, uint32_t id);

#endif

/* The replica in a store that no daemon has, opened only to be read. No cell of it changes, so the peer
 * later starts as if this had never happened. */
#ifndef COPSE_CLI_EXPORT_ARCHIVE_H
#define COPSE_CLI_EXPORT_ARCHIVE_H

#include "copse/core/replica/replica.h"

struct archive;

/* Complains and returns NULL if the store is in use, unreadable, or holds no files. */
struct archive *archive_open(const char *store);
void archive_close(struct archive *archive);

struct replica *archive_replica(struct archive *archive);
/* As replica_read(), but it waits for the device, and never gives -EAGAIN. */
ssize_t archive_read(struct archive *archive, file_id file, uint64_t offset, size_t size, uint8_t *out);

#endif

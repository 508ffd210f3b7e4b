/* Copies a replica's files into an ordinary directory. */
#ifndef COPSE_CLI_EXPORT_EXPORT_H
#define COPSE_CLI_EXPORT_EXPORT_H

#include "cli/export/offline_store.h"

struct export_totals {
	uint64_t files, bytes; /* What was made. Directories and each name of a file count as files. */
	uint64_t problems;     /* Files that were left out or lack an attribute. Each has been reported. */
};

/* `target` is an open, empty directory that only this user can enter. It gets the attributes of the
 * volume's top last of all. False if it had to stop before the end. */
bool export_files(struct offline_store *offline, int target, struct export_totals *totals);

#endif

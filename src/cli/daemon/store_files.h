/* The daemon's own small files in a store: "key", its private key, and "options", those that it
 * remembers. Only their owner can read them, and each is replaced whole and durably. */
#ifndef COPSE_CLI_DAEMON_STORE_FILES_H
#define COPSE_CLI_DAEMON_STORE_FILES_H

#include "cli/daemon/options.h"
#include "copse/net/identity.h"

/* -ENOENT: there is none. -EUCLEAN: it is damaged. */
int store_files_read_key(int directory, struct identity **identity);
int store_files_write_key(int directory, const struct identity *identity);

/* These complain. `store` is the directory's path. */
bool store_files_recall_options(int directory, const char *store, struct mount_options *options);
/* Writes only if they have changed. */
bool store_files_remember_options(int directory, const char *store, const struct mount_options *options);

#endif

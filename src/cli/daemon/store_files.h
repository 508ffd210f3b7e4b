/* The daemon's own small files in a store: "key" has its private key, and "options" has the remembered mount
 * options. Only their owner can read them, and each is replaced whole and durably. */
#ifndef COPSE_CLI_DAEMON_STORE_FILES_H
#define COPSE_CLI_DAEMON_STORE_FILES_H

#include "cli/daemon/options.h"
#include "copse/net/identity.h"

/* -ENOENT: there is no key. -EUCLEAN: it is damaged. */
int store_files_read_key(int directory, struct identity **identity);
int store_files_write_key(int directory, const struct identity *identity);

/* These two complain on failure. `store` is the path of `directory`. */
bool store_files_recall_options(int directory, const char *store, struct mount_options *options);
/* This writes only if the options have changed. */
bool store_files_remember_options(int directory, const char *store, const struct mount_options *options);

#endif

/* The options of `copse mount`, from its flags, from -o, and from what the store remembers. */
#ifndef COPSE_CLI_DAEMON_OPTIONS_H
#define COPSE_CLI_DAEMON_OPTIONS_H

#include "cli/common/subcommand.h"
#include "copse/core/util/eviction_policy.h"
#include "copse/fs/fs.h"
#include "copse/net/address.h"
#include "copse/net/token.h"

#include <jansson.h>

enum mount_option {
	OPTION_STORE,
	OPTION_NAME,
	OPTION_JOIN,
	OPTION_NO_CREATE,
	OPTION_ROLE,
	OPTION_NO_SHARE,
	OPTION_CACHE_SIZE, /* The store remembers those from here to OPTION_LIST_STATUS. */
	OPTION_EVICTION,
	OPTION_SHARE,
	OPTION_LISTEN,
	OPTION_ADVERTISE,
	OPTION_CONSISTENCY,
	OPTION_WRITE_TIMEOUT,
	OPTION_OWNER,
	OPTION_METRICS,
	OPTION_LIST_STATUS,
	OPTION_DEGREE, /* Only a founder sets those from here to OPTION_MIN_COPIES. */
	OPTION_SHADOWS,
	OPTION_WINDOW,
	OPTION_MAX_LAG,
	OPTION_MIN_COPIES,
	OPTION_FOREGROUND,
	OPTION_VERBOSE,
	OPTION_LIST, /* -o. Its items that name no option above go to FUSE. */
	OPTIONS,
};

extern const struct cli_flag OPTION_FLAGS[OPTIONS];

struct mount_options {
	char *given[OPTIONS]; /* Each option as text, or NULL where the default applies. */

	struct token token;
	enum role role;
	struct address listen;
	struct address metrics; /* Port 0 for none. */
	struct policy policy;
	uint32_t max_lag, min_copies;
	usec write_timeout;
	uint64_t cache_size; /* 0 for the default. */
	struct eviction_policies eviction;
	struct fs_options fs; /* Only the fields that options set. */
};

/* Check every value, and read a token file. The caller frees the options even if this fails. */
bool options_parse(struct mount_options *options, char *const values[OPTIONS]);
void options_free(struct mount_options *options);

/* The options to remember, as a new object of strings. */
json_t *options_to_remember(const struct mount_options *options);
/* Fill in, from a result of options_to_remember(), the options that were not given. */
bool options_recall(struct mount_options *options, const json_t *remembered);

bool options_listens(const struct mount_options *options);
/* Update `list` to where others reach this peer: as advertised, or else as address_detect() finds, whose
 * result this returns. An edge has none unless it shares. */
bool options_addresses(const struct mount_options *options, char list[ADDRESSES_MAX + 1]);

#endif

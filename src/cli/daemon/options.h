/* The options of `copse mount`, from its flags, from -o, and from what the store remembers. */
#ifndef COPSE_CLI_DAEMON_OPTIONS_H
#define COPSE_CLI_DAEMON_OPTIONS_H

#include "cli/common/subcommand.h"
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
	OPTION_CACHE_SIZE, /* From here to OPTION_LIST_STATUS they are remembered. */
	OPTION_LISTEN,
	OPTION_ADVERTISE,
	OPTION_CONSISTENCY,
	OPTION_WRITE_TIMEOUT,
	OPTION_OWNER,
	OPTION_METRICS,
	OPTION_LIST_STATUS,
	OPTION_DEGREE, /* From here to OPTION_MAX_LAG they are the founder's. */
	OPTION_SHADOWS,
	OPTION_WINDOW,
	OPTION_MAX_LAG,
	OPTION_FOREGROUND,
	OPTION_VERBOSE,
	OPTION_LIST, /* -o; what is left of it is for FUSE. */
	OPTIONS,
};

extern const struct cli_flag OPTION_FLAGS[OPTIONS];

struct mount_options {
	char *given[OPTIONS]; /* As text; NULL where the default holds. */

	struct token token;
	enum role role;
	struct address listen;
	struct address metrics; /* Port 0 for none. */
	struct policy policy;
	uint32_t max_lag;
	usec write_timeout;
	uint64_t cache_size;  /* Or 0. */
	struct fs_options fs; /* Only what options decide. */
};

/* Check every value, and read a token file. The caller frees the options either way. */
bool options_parse(struct mount_options *options, char *const values[OPTIONS]);
void options_free(struct mount_options *options);

/* The options to remember, as a new object of strings. */
json_t *options_to_remember(const struct mount_options *options);
/* Take from such an object those that were not given. */
bool options_recall(struct mount_options *options, const json_t *remembered);

/* Update `list` to where others reach this peer: as advertised, or else as address_detect() finds, whose
 * result this returns. An edge has no address. */
bool options_addresses(const struct mount_options *options, char list[ADDRESSES_MAX + 1]);

#endif

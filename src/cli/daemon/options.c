/* Implements the table of mount options, and the parsing of their values. */
#include "cli/daemon/options.h"

#include "cli/common/quantity.h"
#include "cli/common/text.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define DEFAULT_SHADOWS 2
#define DEFAULT_MAX_LAG 60
#define DEFAULT_WRITE_TIMEOUT SECONDS(10)
#define DEFAULT_METRICS_PORT (DEFAULT_PORT + 1)
#define CACHE_SIZE_MIN (1000 * 1000)
#define ID_MAX (UINT32_MAX - 1) /* The highest uid or gid means "none". */

const struct cli_flag OPTION_FLAGS[OPTIONS] = {
	[OPTION_STORE] = {"store", "PATH", .help = "where the replica is kept (under ~/.local/share/copse)"},
	[OPTION_NAME] = {"name", "NAME", .help = "this peer's name in the volume (the host name)"},
	[OPTION_JOIN] = {"join", "TOKEN|@FILE", .help = "join the volume of a token from 'copse invite'"},
	[OPTION_NO_CREATE] = {"no-create", NULL, .help = "fail rather than found a new volume"},
	[OPTION_ROLE] = {"role", "ROLE", .help = "mirror, partial, edge or witness (mirror)"},
	[OPTION_CACHE_SIZE] = {"cache-size", "SIZE",
			       .help = "partial and edge: how much to keep of what is read (10G)"},
	[OPTION_EVICTION] = {"eviction", "DATA[:PATHS]", .help = "what the cache gives up first (fifo:lfu)"},
	[OPTION_SHARE] = {"share", NULL, .help = "edge: serve other such edges, and be served by them"},
	[OPTION_NO_SHARE] = {"no-share", NULL, .help = "edge: undo --share, which the store remembers"},
	[OPTION_LISTEN] = {"listen", "ADDR[:PORT]", .help = "where to listen (all addresses, port 7467)"},
	[OPTION_ADVERTISE] = {"advertise", "HOST[:PORT]", .help = "where others reach this peer (auto)",
			      .list = true},
	[OPTION_CONSISTENCY] = {"consistency", "local|open",
				.help = "open: each open() first catches up (local)"},
	[OPTION_WRITE_TIMEOUT] = {"write-timeout", "TIME", .help = "how long a call waits for a root (10s)"},
	[OPTION_OWNER] = {"owner", "UID:GID", .help = "show every file as this user's (none)"},
	[OPTION_METRICS] = {"metrics", "ADDR[:PORT]",
			    .help = "serve Prometheus metrics there, at port 7468 (none)"},
	[OPTION_LIST_STATUS] = {"list-status", "WHO",
				.help = "list status attributes to getfattr, all or none (getfattr)"},
	[OPTION_DEGREE] = {"degree", "N|auto", .help = "founder: children to a node of a tree (auto)"},
	[OPTION_SHADOWS] = {"shadows", "N", .help = "founder: peers that can replace a root (2)"},
	[OPTION_WINDOW] = {"window", "N|auto",
			   .help = "founder: versions that a node may lead its child by (auto)"},
	[OPTION_MAX_LAG] = {"max-lag", "N",
			    .help = "founder: the most lag that an automatic window allows (60)"},
	[OPTION_MIN_COPIES] = {"min-copies", "N",
			       .help = "founder: the fewest disks that an fsync must reach (1)"},
	[OPTION_FOREGROUND] = {"foreground", NULL, .help = "stay in the foreground and log to standard error",
			       .letter = 'f'},
	[OPTION_VERBOSE] = {"verbose", NULL, .help = "log the protocol's steps too"},
	[OPTION_LIST] = {"options", "LIST", .help = "FUSE options, and any option above as name=value",
			 .letter = 'o', .list = true},
};

static const char *const CONSISTENCIES[] = {[CONSISTENCY_LOCAL] = "local", [CONSISTENCY_OPEN] = "open", NULL};

static const char *const LISTINGS[] = {
	[LIST_TO_GETFATTR] = "getfattr", [LIST_TO_ALL] = "all", [LIST_TO_NONE] = "none", NULL};

static const char *const EVICTIONS[] = {[EVICT_FIFO] = "fifo",
					[EVICT_RANDOM] = "random",
					[EVICT_LRU] = "lru",
					[EVICT_LFU] = "lfu",
					[EVICT_SINK_FIRST] = "sink-first",
					[EVICT_ROOT_FIRST] = "root-first",
					NULL};

static bool bad_value(enum mount_option option, const char *text, const char *wanted)
{
	complain("bad value '%s' for --%s", text, OPTION_FLAGS[option].name);
	return advise("give %s", wanted);
}

/* The index of `text` among `words`, or -1. */
static int find_word(const char *text, const char *const *words)
{
	for (int i = 0; words[i]; i++)
		if (word_is(text, words[i]))
			return i;
	return -1;
}

static bool number_or_auto(enum mount_option option, const char *text, uint32_t max, uint32_t *number)
{
	*number = POLICY_AUTO;
	if (word_is(text, "auto") || number_parse(text, 1, max, number))
		return true;
	complain("bad value '%s' for --%s", text, OPTION_FLAGS[option].name);
	return advise("give auto, or a whole number from 1 to %u", max);
}

static bool parse_token(struct slice input, struct token *token)
{
	int error = token_parse(input, token);

	if (error == 0)
		return true;
	complain("cannot join: %s", input.size > TOKEN_INPUT_MAX
					    ? "that is more than 64 KiB, and too long for a token"
				    : error == -ENODATA ? "the token is empty"
				    : error == -EINVAL  ? "that is not a token, which starts with 'copse1'"
				    : error == -E2BIG   ? "there is more than one token"
							: "the token is mistyped or cut short");
	return advise(
		"give the one line that 'copse invite DIR' prints on a member, or @FILE for a file of it");
}

static bool read_token(const char *path, struct token *token)
{
	FILE *file = strcmp(path, "-") == 0 ? stdin : fopen(path, "re");
	struct buffer *input = buffer_new(TOKEN_INPUT_MAX + 1);

	input->size = file ? fread(input->data, 1, input->size, file) : 0;
	bool done = file && !ferror(file);

	if (!done) {
		complain("cannot read the token file %s: %s", path, strerror(errno));
		advise("save a token with 'copse invite DIR >FILE' on a member, and copy that file here");
	}
	done = done && parse_token(buffer_slice(input), token);
	if (file && file != stdin)
		fclose(file);
	buffer_unref(input);
	return done;
}

static bool parse_join(const char *text, struct token *token)
{
	if (*text == '@')
		return read_token(text + 1, token);
	if (strcmp(text, "-") == 0)
		return read_token(text, token);
	if (token_parse(slice_of_text(text), token) == 0 || access(text, F_OK) < 0)
		return parse_token(slice_of_text(text), token);
	complain("cannot join: %s is a file, and not a token", text);
	return advise("give it as --join @%s", text);
}

static bool parse_listen_address(const char *text, uint16_t default_port, struct address *address)
{
	union endpoint endpoint;

	return address_parse(slice_of_text(text), default_port, address) == 0 &&
	       (!*address->host || address_endpoint(address, &endpoint));
}

static bool parse_advertise(const char *text, uint16_t port, char list[ADDRESSES_MAX + 1])
{
	struct address address;

	*list = '\0';
	do {
		if (address_next(&text, port, &address) < 0 || address_is_wildcard(&address) ||
		    !address_append(list, &address))
			return false;
	} while (*text);
	return true;
}

static bool parse_owner(const char *text, struct fs_options *fs)
{
	char *copy = text_format("%s", text), *gid = copy;
	const char *uid = strsep(&gid, ":");

	fs->has_owner = gid && number_parse(uid, 0, ID_MAX, &fs->owner_uid) &&
			number_parse(gid, 0, ID_MAX, &fs->owner_gid);
	free(copy);
	return fs->has_owner || word_is(text, "none") ||
	       bad_value(OPTION_OWNER, text, "two numbers such as 1000:1000 (see 'id'), or none");
}

static bool parse_eviction(const char *text, struct eviction_policies *policies)
{
	char *copy = text_format("%s", text), *rest = copy;
	int data = find_word(strsep(&rest, ":"), EVICTIONS),
	    paths = rest ? find_word(rest, EVICTIONS) : EVICT_PATHS_DEFAULT;

	free(copy);
	*policies = (struct eviction_policies){(enum eviction_policy)data, (enum eviction_policy)paths};
	return (data >= 0 && paths >= 0) ||
	       bad_value(OPTION_EVICTION, text,
			 "fifo, lru, lfu, random, sink-first or root-first, or two of those as in fifo:lfu");
}

static int find_role(const char *text)
{
	const char *names[ROLES + 1] = {0};

	for (uint32_t role = 0; role < ROLES; role++)
		names[role] = role_capabilities(role)->name;
	return find_word(text, names);
}

static bool parse_choice(struct mount_options *options, enum mount_option option, const char *text)
{
	int choice;

	switch (option) {
	case OPTION_ROLE:
		choice = find_role(text);
		options->role = (enum role)choice;
		return choice >= 0 || bad_value(option, text, "mirror, partial, edge or witness");
	case OPTION_CONSISTENCY:
		choice = find_word(text, CONSISTENCIES);
		options->fs.consistency = (enum consistency)choice;
		return choice >= 0 || bad_value(option, text, "local or open");
	default:
		choice = find_word(text, LISTINGS);
		options->fs.status_listing = (enum status_listing)choice;
		return choice >= 0 || bad_value(option, text, "getfattr, all or none");
	}
}

static bool parse_value(struct mount_options *options, enum mount_option option)
{
	const char *name = OPTION_FLAGS[option].name, *text = options->given[option];
	char list[ADDRESSES_MAX + 1];

	switch (option) {
	case OPTION_STORE:
		return (*text && !strchr(text, '\n')) || bad_value(option, text, "a path with no line break");
	case OPTION_NAME:
		return peer_name_valid(text) ||
		       bad_value(option, text, "1 to 64 letters, digits, '.', '_' or '-'");
	case OPTION_JOIN:
		return parse_join(text, &options->token);
	case OPTION_ROLE:
	case OPTION_CONSISTENCY:
	case OPTION_LIST_STATUS:
		return parse_choice(options, option, text);
	case OPTION_CACHE_SIZE:
		return size_option(name, text, &options->cache_size) &&
		       (options->cache_size >= CACHE_SIZE_MIN ||
			bad_value(option, text, "a size of 1M or more, with its unit: 512M, 10G"));
	case OPTION_EVICTION:
		return parse_eviction(text, &options->eviction);
	case OPTION_NO_SHARE:
		return !options->given[OPTION_SHARE] ||
		       complain("--share and --no-share cannot go together") || advise("leave one out");
	case OPTION_LISTEN:
		return parse_listen_address(text, DEFAULT_PORT, &options->listen) ||
		       bad_value(option, text,
				 "an IP address, a port from 1 to 65535, or both: 192.0.2.7, :7467, "
				 "[2001:db8::7]:7467");
	case OPTION_METRICS:
		return word_is(text, "none") ||
		       parse_listen_address(text, DEFAULT_METRICS_PORT, &options->metrics) ||
		       bad_value(option, text,
				 "none, or an IP address, a port or both: 127.0.0.1, :7468, [::1]:7468");
	case OPTION_ADVERTISE:
		return word_is(text, "auto") || parse_advertise(text, UINT16_MAX, list) ||
		       bad_value(option, text,
				 "auto, or up to 512 bytes of HOST or HOST:PORT that others can reach");
	case OPTION_WRITE_TIMEOUT:
		return time_option(name, text, &options->write_timeout);
	case OPTION_OWNER:
		return parse_owner(text, &options->fs);
	case OPTION_DEGREE:
		return number_or_auto(option, text, DEGREE_MAX, &options->policy.degree);
	case OPTION_SHADOWS:
		return number_option(name, text, 0, SHADOWS_MAX, &options->policy.shadows);
	case OPTION_WINDOW:
		return number_or_auto(option, text, WINDOW_MAX, &options->policy.window);
	case OPTION_MAX_LAG:
		return number_option(name, text, 1, WINDOW_MAX, &options->max_lag);
	case OPTION_MIN_COPIES:
		return number_option(name, text, 1, MIN_COPIES_MAX, &options->min_copies);
	default:
		return true;
	}
}

static void set_given(struct mount_options *options, enum mount_option option, const char *text)
{
	char *before = options->given[option];

	options->given[option] = OPTION_FLAGS[option].list && before ? text_format("%s,%s", before, text)
								     : text_format("%s", text);
	free(before);
}

/* The option that an item of -o names, with '_' for '-' as mount options often have. */
static enum mount_option option_of_item(const char *item)
{
	for (enum mount_option option = 0; option < OPTION_LIST; option++) {
		const char *name = OPTION_FLAGS[option].name, *at = item;

		for (; *name && (*at == *name || (*at == '_' && *name == '-')); name++)
			at++;
		if (!*name && (!*at || *at == '='))
			return option;
	}
	return OPTION_LIST;
}

static bool take_item(struct mount_options *options, const char *item)
{
	enum mount_option option = option_of_item(item);
	const struct cli_flag *flag = &OPTION_FLAGS[option];
	const char *equals = strchr(item, '=');

	if (option == OPTION_LIST) {
		set_given(options, option, item);
		return true;
	}
	if (!flag->value != !equals) {
		complain("-o %s %s", flag->name, flag->value ? "needs a value" : "takes no value");
		return advise("see 'copse mount --help'");
	}
	set_given(options, option, equals ? equals + 1 : "");
	return true;
}

static bool take_list(struct mount_options *options, const char *list)
{
	char *copy = text_format("%s", list), *rest = copy;
	bool done = true;

	for (const char *item; done && (item = strsep(&rest, ","));)
		done = !*item || take_item(options, item);
	free(copy);
	return done;
}

/* A shell leaves the tilde alone in `--join @~/token`, `--store=~/store` and `-o store=~/store`. */
static bool expand_tilde(struct mount_options *options, enum mount_option option, const char *prefix)
{
	const char *home = getenv("HOME");
	char *text = options->given[option];
	size_t size = strlen(prefix);

	if (!text || strncmp(text, prefix, size) != 0 || text[size] != '~')
		return true;
	if (text[size + 1] != '/' || !home || *home != '/')
		return bad_value(option, text, "the whole path, with no '~' at its start");
	options->given[option] = text_format("%s%s%s", prefix, home, text + size + 1);
	free(text);
	return true;
}

/* Without --shadows, a stream is given as many as the least number of copies needs. */
static bool check_copies(const struct mount_options *options)
{
	if (!options->given[OPTION_SHADOWS] || options->policy.shadows + 1 >= options->min_copies)
		return true;
	complain("--shadows %u keeps fewer copies than --min-copies %u asks for", options->policy.shadows,
		 options->min_copies);
	return advise("give --shadows %u or more, since the root has one copy and each shadow another",
		      options->min_copies - 1);
}

bool options_parse(struct mount_options *options, char *const values[OPTIONS])
{
	*options = (struct mount_options){
		.listen.port = DEFAULT_PORT,
		.policy = {POLICY_AUTO, DEFAULT_SHADOWS, POLICY_AUTO},
		.max_lag = DEFAULT_MAX_LAG,
		.min_copies = 1,
		.eviction = {EVICT_DATA_DEFAULT, EVICT_PATHS_DEFAULT},
		.write_timeout = DEFAULT_WRITE_TIMEOUT,
	};
	for (enum mount_option option = 0; option < OPTION_LIST; option++)
		if (values[option])
			set_given(options, option, values[option]);
	if (values[OPTION_LIST] && !take_list(options, values[OPTION_LIST]))
		return false;
	if (!expand_tilde(options, OPTION_STORE, "") || !expand_tilde(options, OPTION_JOIN, "@"))
		return false;
	for (enum mount_option option = 0; option < OPTIONS; option++)
		if (options->given[option] && !parse_value(options, option))
			return false;
	options->fs.fuse_options = options->given[OPTION_LIST];
	return check_copies(options);
}

void options_free(struct mount_options *options)
{
	for (enum mount_option option = 0; option < OPTIONS; option++)
		free(options->given[option]);
}

json_t *options_to_remember(const struct mount_options *options)
{
	json_t *remembered = json_object();

	for (enum mount_option option = OPTION_CACHE_SIZE; option <= OPTION_LIST_STATUS; option++)
		if (options->given[option])
			json_object_set_new(remembered, OPTION_FLAGS[option].name,
					    json_string(options->given[option]));
	return remembered;
}

bool options_recall(struct mount_options *options, const json_t *remembered)
{
	for (enum mount_option option = OPTION_CACHE_SIZE; option <= OPTION_LIST_STATUS; option++) {
		const char *text = json_string_value(json_object_get(remembered, OPTION_FLAGS[option].name));

		if (text && !options->given[option] &&
		    !(option == OPTION_SHARE && options->given[OPTION_NO_SHARE])) {
			set_given(options, option, text);
			if (!parse_value(options, option))
				return advise("the store remembers this value; the option replaces it");
		}
	}
	return true;
}

bool options_listens(const struct mount_options *options)
{
	return role_capabilities(options->role)->listens || options->given[OPTION_SHARE];
}

bool options_addresses(const struct mount_options *options, char list[ADDRESSES_MAX + 1])
{
	const char *text = options->given[OPTION_ADVERTISE];

	if (!options_listens(options)) {
		*list = '\0';
		return true;
	}
	return text && !word_is(text, "auto") ? parse_advertise(text, options->listen.port, list)
					      : address_detect(&options->listen, list);
}

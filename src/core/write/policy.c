#include "core/write/policy.h"

#include "core/peer/state.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>

#define SWEEP_BUDGET 256           /* Files in one run. */
#define SWEEP_REST MILLISECONDS(5) /* For each file that is left. */
#define SWEEP_REST_MAX SECONDS(10)
#define MOVES_MAX 64 /* Under way at once. */

enum field { DEGREE, SHADOWS, WINDOW, ROOT, LIFETIME, DENSITY, FIELDS };

static const struct {
	const char *xattr;
	uint32_t least, most;
	bool automatic;
} fields[FIELDS] = {
	[DEGREE] = {POLICY_PREFIX "degree", 1, DEGREE_MAX, true},
	[SHADOWS] = {POLICY_PREFIX "shadows", 0, SHADOWS_MAX, false},
	[WINDOW] = {POLICY_PREFIX "window", 1, WINDOW_MAX, true},
	[ROOT] = {POLICY_PREFIX "root", 0, 0, false},
	[LIFETIME] = {POLICY_PREFIX "lifetime", 0, 0, false},
	[DENSITY] = {POLICY_PREFIX "density", 0, 0, false},
};

static const char *const lifetimes[] = {[LIFETIME_FOREVER] = "forever", [LIFETIME_MOUNT] = "mount"};

bool policy_is_lifetime(struct slice xattr)
{
	return slice_equal(xattr, slice_of_text(fields[LIFETIME].xattr));
}

bool policy_is_density(struct slice xattr)
{
	return slice_equal(xattr, slice_of_text(fields[DENSITY].xattr));
}

static enum field field_named(struct slice name)
{
	enum field field = DEGREE;

	while (field < FIELDS &&
	       !slice_equal(name, slice_of_text(fields[field].xattr + strlen(POLICY_PREFIX))))
		field++;
	return field;
}

static bool trim(struct slice value, char text[POLICY_TEXT_MAX])
{
	while (value.size && (isspace(value.data[value.size - 1]) || value.data[value.size - 1] == '\0'))
		value.size--;
	while (value.size && isspace(value.data[0]))
		value = slice_of(value.data + 1, value.size - 1);
	if (value.size == 0 || value.size >= POLICY_TEXT_MAX || memchr(value.data, '\0', value.size))
		return false;
	memcpy(text, value.data, value.size);
	text[value.size] = '\0';
	return true;
}

/* The possible root with that name, in any letter case if that leaves only one. */
static peer_id find_keeper(const struct view *view, const char *name)
{
	peer_id found = view_find_name(view, name);
	uint32_t alike = 0;

	for (peer_id id = 1, exact = found; id <= view->member_count && !exact; id++) {
		if (view_member(view, id)->state != MEMBER_REMOVED &&
		    strcasecmp(view_name(view, id), name) == 0) {
			found = id;
			alike++;
		}
	}
	return found && alike <= 1 && member_may_keep(view_member(view, found)) ? found : 0;
}

/* A fraction from 0 to 1, or a percentage. */
static bool parse_density(const char *text, uint32_t *density)
{
	size_t length = strspn(text, "0123456789.");
	const char *unit = text + length + strspn(text + length, " ");
	uint64_t scale = *unit == '%' ? DENSITY_ALL / 100 : DENSITY_ALL, sum = 0;
	const char *point = memchr(text, '.', length);

	if (unit[*unit == '%'] || length == (point != NULL))
		return false;
	for (const char *digit = text; digit < text + length; digit++) {
		if (digit == point)
			continue;
		bool whole = !point || digit < point;

		scale /= whole ? 1 : 10;
		if (*digit == '.' || sum > DENSITY_ALL || (scale == 0 && *digit != '0'))
			return false;
		sum = (whole ? 10 * sum : sum) + scale * (uint64_t)(*digit - '0');
	}
	*density = (uint32_t)sum;
	return sum <= DENSITY_ALL;
}

static bool parse(const struct view *view, enum field field, struct slice value, uint32_t *number)
{
	char text[POLICY_TEXT_MAX];

	*number = 0;
	if (!trim(value, text))
		return false;
	if (field == ROOT)
		return (*number = find_keeper(view, text)) != 0;
	if (field == DENSITY)
		return parse_density(text, number);
	if (field == LIFETIME) {
		*number = strcasecmp(text, lifetimes[LIFETIME_MOUNT]) == 0;
		return strcasecmp(text, lifetimes[*number]) == 0;
	}
	if (strcasecmp(text, "auto") == 0)
		return fields[field].automatic;
	for (const char *digit = text; *digit; digit++) {
		if (!isdigit((unsigned char)*digit) || *number > fields[field].most)
			return false;
		*number = 10 * *number + (uint32_t)(*digit - '0');
	}
	return *number >= fields[field].least && *number <= fields[field].most;
}

static void spell(const struct view *view, enum field field, uint32_t number, char text[POLICY_TEXT_MAX])
{
	if (field == DENSITY && number % DENSITY_ALL) {
		int length = snprintf(text, POLICY_TEXT_MAX, "0.%06u", number);

		while (text[length - 1] == '0')
			text[--length] = '\0';
	} else if (field == LIFETIME)
		(void)snprintf(text, POLICY_TEXT_MAX, "%s", lifetimes[number]);
	else if (field == ROOT || (fields[field].automatic && number == POLICY_AUTO))
		(void)snprintf(text, POLICY_TEXT_MAX, "%s", field == ROOT ? view_name(view, number) : "auto");
	else
		(void)snprintf(text, POLICY_TEXT_MAX, "%u", field == DENSITY ? number / DENSITY_ALL : number);
}

int policy_normalize(const struct view *view, struct xattr_change *xattr, char text[POLICY_TEXT_MAX])
{
	size_t prefix = strlen(POLICY_PREFIX);
	uint32_t number;

	if (xattr->remove || !slice_starts_with(xattr->name, slice_of_text(POLICY_PREFIX)))
		return 0;
	struct slice name = slice_of(xattr->name.data + prefix, xattr->name.size - prefix);
	enum field field = field_named(name);

	if (field == FIELDS || !parse(view, field, xattr->value, &number))
		return -EINVAL;
	spell(view, field, number, text);
	xattr->value = slice_of_text(text);
	return 0;
}

static uint32_t *field_of(struct file_policy *placement, enum field field)
{
	uint32_t *const all[FIELDS] = {&placement->policy.degree, &placement->policy.shadows,
				       &placement->policy.window, &placement->root,
				       &placement->lifetime,      &placement->density};

	return all[field];
}

static bool apply_policies(const struct inheritance *inheritance, file_id file)
{
	struct peer *peer = inheritance->context;
	struct inode inode;

	if (replica_stat(&peer->replica, file, &inode) != 0)
		return false;
	for (enum field field = DEGREE; field < FIELDS && inode.xattr_bytes; field++) {
		struct slice value;
		uint32_t number;

		if (replica_xattr(&peer->replica, file, slice_of_text(fields[field].xattr), &value) == 0 &&
		    parse(peer->view, field, value, &number))
			*field_of(inheritance->value, field) = number;
	}
	return true;
}

struct file_policy policy_in_force(struct peer *peer, file_id file)
{
	struct file_policy placement = {.policy = peer->view->volume.policy};
	/* The view says which peers a pin may name. */
	struct inheritance policies = {.kind = INHERITED_POLICY,
				       .basis = peer->view->index ^ (uint64_t)peer->view->generation << 40,
				       .value = &placement,
				       .size = sizeof(placement),
				       .apply = apply_policies,
				       .context = peer};

	if (peer->replica.has_policies) {
		inheritance_apply(&peer->replica, entry_parent(&peer->replica, file), &policies);
		apply_policies(&policies, file);
	}
	return placement;
}

int status_of_policy(struct peer *peer, file_id file, struct slice name, char text[POLICY_TEXT_MAX])
{
	struct file_policy placement = policy_in_force(peer, file);
	enum field field = field_named(name);
	struct inode inode;

	if (replica_stat(&peer->replica, file, &inode) == 0 && !S_ISDIR(inode.mode))
		placement.lifetime = inode.ephemeral_session ? LIFETIME_MOUNT : LIFETIME_FOREVER;
	if (field == FIELDS || (field == ROOT && !placement.root))
		return -ENODATA;
	spell(peer->view, field, *field_of(&placement, field), text);
	return 0;
}

/* The stream with this home and policy, once it has begun. If there is none, this has it made. */
static int find_stream(struct peer *peer, peer_id home, const struct policy *policy, struct retry *retry,
		       stream_id *id)
{
	const struct stream *stream = peer_stream(peer, view_find_stream(peer->view, home, policy));

	if (stream) {
		*id = stream->id;
		return stream->applied ? 0 : CALL_WAITS;
	}
	if (peer->view->stream_count == STREAMS_MAX)
		return -ENOSPC;
	if (council_retry_due(peer, retry))
		council_propose(
			peer, &(struct command){.kind = COMMAND_ADD_STREAM, .peer = home, .policy = *policy});
	return CALL_WAITS;
}

/* An edge can be no root, so its files stay with their directory's. */
static peer_id home_for_new(struct peer *peer, const struct inode *directory,
			    const struct file_policy *placement)
{
	const struct stream_config *config = view_stream_config(peer->view, directory->stream);

	peer_id home = peer->self;

	if (placement->root)
		return placement->root;
	if (peer_role(peer)->needs_host)
		home = view_find_stream(peer->view, config->home, &placement->policy) ? config->home
										      : config->root;
	return home_with_room(peer, home, &placement->policy);
}

int placement_for_new_file(struct peer *peer, const struct inode *directory, struct retry *retry,
			   stream_id *stream)
{
	struct file_policy placement = policy_in_force(peer, directory->id);
	int result = find_stream(peer, home_for_new(peer, directory, &placement), &placement.policy, retry,
				 stream);
	const struct stream_config *config = view_stream_config(peer->view, *stream);

	/* While all keepers of that stream are away, the file could not be written there. */
	if (result >= 0 && config && !view_root_present(peer->view, config)) {
		*stream = directory->stream;
		return 0;
	}
	return result;
}

/* Returns whether there is nothing more to do for it here. */
static bool place(struct peer *peer, const struct inode *inode)
{
	const struct stream *stream = peer_stream(peer, inode->stream);
	stream_id target = 0;

	if (!stream || inode_nameless(inode))
		return true;
	struct file_policy placement = policy_in_force(peer, inode->id);
	peer_id home = placement.root ? placement.root : stream->config->home;

	if (home == stream->config->home && policy_equal(&placement.policy, &stream->config->policy))
		return true;
	/* Every peer keeps it on its list, since any may be the root before it has moved. */
	if (stream->config->root != peer->self)
		return false;
	int result = find_stream(peer, home, &placement.policy, &peer->sweep.retry, &target);

	if (result == 0 && !claims_block(peer, inode, UINT32_MAX) &&
	    view_root_present(peer->view, view_stream_config(peer->view, target)))
		requests_move(peer, inode->id, target);
	return result < 0;
}

/* List the directory's next entry. Returns the cell's new value. */
static uint64_t descend(struct peer *peer, const struct inode *inode, uint64_t cookie)
{
	struct entry entry;

	if (!S_ISDIR(inode->mode) || !replica_next_entry(&peer->replica, inode->id, cookie, &entry))
		return UINT64_MAX;
	inode_mark_misplaced(&peer->replica, entry.file, true);
	return entry.cookie;
}

/* Returns whether to stay with this file. */
static bool sweep_one(struct peer *peer, file_id file, uint64_t cookie)
{
	struct inode inode;
	struct key key;
	bool held = replica_stat(&peer->replica, file, &inode) == 0;

	key_start(&key, TAG_MISPLACED, file);
	if (held && cookie != UINT64_MAX) {
		cells_put_number(&peer->replica.cells, &key, descend(peer, &inode, cookie));
		return true;
	}
	if (!held || place(peer, &inode)) {
		cells_remove(&peer->replica.cells, &key);
	} else {
		peer->replica.misplaced_waiting = true;
		peer->sweep.left++;
	}
	return false;
}

void policy_sweep_run(struct peer *peer)
{
	struct policy_sweep *sweep = &peer->sweep;
	usec end = peer->world->now(peer->world) + TICK;
	struct cell cell;

	if (sweep->from == 0) {
		if (!peer->replica.misplaced_waiting || peer->now < sweep->due)
			return;
		peer->replica.misplaced_waiting = false;
		sweep->from = TOP_DIRECTORY;
		sweep->left = 0;
	}
	for (int budget = SWEEP_BUDGET; budget > 0 && peer->world->now(peer->world) < end; budget--) {
		if (peer->requests.moves >= MOVES_MAX || peer->disk->busy(peer->disk))
			return;
		if (!cells_first(&peer->replica.cells, TAG_MISPLACED, sweep->from, &cell)) {
			sweep->from = 0;
			/* What is left may wait long, so it must not keep this peer busy. */
			sweep->due =
				peer->now + LESSER(2 * TICK + SWEEP_REST * (usec)sweep->left, SWEEP_REST_MAX);
			return;
		}
		file_id file = key_number(cell.key, 0);

		sweep->from = sweep_one(peer, file, cell_number(&cell)) ? file : file + 1;
	}
	peer_wake(peer, peer->now);
}

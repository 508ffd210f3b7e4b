/* Implements the parsing, formatting and inheritance of policies. */
#include "core/replica/policy.h"

#include "core/replica/lookup.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>

enum policy_field { DEGREE, SHADOWS, WINDOW, ROOT, LIFETIME, DENSITY, FIELDS };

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

static enum policy_field field_named(struct slice name)
{
	enum policy_field field = DEGREE;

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

/* The member with that name, if it can be a root, or else 0. Letter case is ignored if that leaves only
 * one. */
static peer_id find_possible_root(const struct view *view, const char *name)
{
	peer_id found = view_find_name(view, name);
	uint32_t matches = 0;

	for (peer_id id = 1, exact = found; id <= view->member_count && !exact; id++) {
		if (view_member(view, id)->state != MEMBER_REMOVED &&
		    strcasecmp(view_name(view, id), name) == 0) {
			found = id;
			matches++;
		}
	}
	return found && matches <= 1 && member_may_keep(view_member(view, found)) ? found : 0;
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

static bool parse(const struct view *view, enum policy_field field, struct slice value, uint32_t *number)
{
	char text[POLICY_TEXT_MAX];

	*number = 0;
	if (!trim(value, text))
		return false;
	if (field == ROOT)
		return (*number = find_possible_root(view, text)) != 0;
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

static void format_value(const struct view *view, enum policy_field field, uint32_t number,
			 char text[POLICY_TEXT_MAX])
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

int policy_parse_min_copies(struct slice value)
{
	char text[POLICY_TEXT_MAX];

	if (!trim(value, text))
		return -EINVAL;
	const char *digit = text + strspn(text, "0");

	return *digit >= '1' && *digit <= '0' + MIN_COPIES_MAX && !digit[1] ? *digit - '0' : -EINVAL;
}

int policy_normalize(const struct view *view, struct xattr_change *xattr, char text[POLICY_TEXT_MAX])
{
	size_t prefix = strlen(POLICY_PREFIX);
	uint32_t number;

	if (xattr->remove || !slice_starts_with(xattr->name, slice_of_text(POLICY_PREFIX)))
		return 0;
	struct slice name = slice_of(xattr->name.data + prefix, xattr->name.size - prefix);
	enum policy_field field = field_named(name);

	if (field == FIELDS || !parse(view, field, xattr->value, &number) ||
	    (field == SHADOWS && number + 1 < view_min_copies(view)))
		return -EINVAL;
	format_value(view, field, number, text);
	xattr->value = slice_of_text(text);
	return 0;
}

static uint32_t *field_of(struct file_policy *in_force, enum policy_field field)
{
	uint32_t *const all[FIELDS] = {&in_force->policy.degree, &in_force->policy.shadows,
				       &in_force->policy.window, &in_force->root,
				       &in_force->lifetime,      &in_force->density};

	return all[field];
}

struct policy_lookup {
	struct replica *replica;
	const struct view *view;
};

static bool apply_policies(const struct inheritance *inheritance, file_id file)
{
	const struct policy_lookup *lookup = inheritance->context;
	struct inode inode;

	if (replica_stat(lookup->replica, file, &inode) != 0)
		return false;
	for (enum policy_field field = DEGREE; field < FIELDS && inode.xattr_bytes; field++) {
		struct slice value;
		uint32_t number;

		if (replica_xattr(lookup->replica, file, slice_of_text(fields[field].xattr), &value) == 0 &&
		    parse(lookup->view, field, value, &number))
			*field_of(inheritance->value, field) = number;
	}
	return true;
}

struct file_policy policy_in_force(struct replica *replica, const struct view *view, file_id file)
{
	struct file_policy in_force = {.policy = view->volume.policy};
	/* The view decides which peers a `root` policy may name, so cached values last only as long as the
	 * view. */
	struct inheritance policies = {.kind = INHERITED_POLICY,
				       .basis = view->index ^ (uint64_t)view->generation << 40,
				       .value = &in_force,
				       .size = sizeof(in_force),
				       .apply = apply_policies,
				       .context = &(struct policy_lookup){replica, view}};

	if (replica->has_policies) {
		inheritance_apply(replica, entry_parent(replica, file), &policies);
		apply_policies(&policies, file);
	}
	return in_force;
}

int policy_describe(struct replica *replica, const struct view *view, file_id file, struct slice name,
		    char text[POLICY_TEXT_MAX])
{
	struct file_policy in_force = policy_in_force(replica, view, file);
	enum policy_field field = field_named(name);
	struct inode inode;

	if (replica_stat(replica, file, &inode) == 0 && !S_ISDIR(inode.mode))
		in_force.lifetime = inode.ephemeral_session ? LIFETIME_MOUNT : LIFETIME_FOREVER;
	in_force.policy.shadows = view_shadows_asked(view, &in_force.policy);
	if (slice_equal(name, slice_of_text(MIN_COPIES_XATTR + strlen(POLICY_PREFIX)))) {
		(void)snprintf(text, POLICY_TEXT_MAX, "%u", view_min_copies(view));
		return 0;
	}
	if (field == FIELDS || (field == ROOT && !in_force.root))
		return -ENODATA;
	format_value(view, field, *field_of(&in_force, field), text);
	return 0;
}

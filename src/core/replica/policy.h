/* The policies of files. Each is an xattr, which a file inherits from the nearest directory above it that has
 * one. They decide which stream a file belongs in, and its root moves it there. */
#ifndef COPSE_CORE_REPLICA_POLICY_H
#define COPSE_CORE_REPLICA_POLICY_H

#include "core/replica/replica_state.h"

enum lifetime { LIFETIME_FOREVER, LIFETIME_MOUNT };

#define DENSITY_ALL 1000000 /* A density of 1, in millionths. */

struct file_policy {
	struct policy policy;
	peer_id root;      /* The peer that is to be the file's root, or 0. */
	uint32_t lifetime; /* enum lifetime */
	uint32_t density;  /* Up to DENSITY_ALL. */
};

/* The file's own policies, then those that it inherits, then the volume's. */
struct file_policy policy_in_force(struct replica *replica, const struct view *view, file_id file);
/* See status_of_policy(). */
int policy_describe(struct replica *replica, const struct view *view, file_id file, struct slice name,
		    char text[POLICY_TEXT_MAX]);

/* If the xattr is a policy, check its value, write the canonical form to `text`, and point the value at that.
 * -EINVAL: the policy is unknown, or its value is invalid. */
int policy_normalize(const struct view *view, struct xattr_change *xattr, char text[POLICY_TEXT_MAX]);
/* These two take the full name of an xattr. */
bool policy_is_lifetime(struct slice xattr);
bool policy_is_density(struct slice xattr);

#endif

/* Policies are xattrs, inherited from the nearest directory that has each. They decide which stream a
 * file belongs in, and its root moves it there. */
#ifndef COPSE_CORE_REPLICA_POLICY_H
#define COPSE_CORE_REPLICA_POLICY_H

#include "core/replica/replica_state.h"

enum lifetime { LIFETIME_FOREVER, LIFETIME_MOUNT };

#define DENSITY_ALL 1000000

struct file_policy {
	struct policy policy;
	peer_id root;      /* Or 0. */
	uint32_t lifetime; /* enum lifetime */
	uint32_t density;  /* Up to DENSITY_ALL. */
};

struct file_policy policy_in_force(struct replica *replica, const struct view *view, file_id file);
bool policy_is_lifetime(struct slice xattr);
bool policy_is_density(struct slice xattr);

/* If the xattr is a policy, check its value and point it at its plain spelling in `text`. */
int policy_normalize(const struct view *view, struct xattr_change *xattr, char text[POLICY_TEXT_MAX]);

int policy_describe(struct replica *replica, const struct view *view, file_id file, struct slice name,
		    char text[POLICY_TEXT_MAX]);

#endif

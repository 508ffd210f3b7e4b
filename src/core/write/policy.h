/* Policies are xattrs, inherited from the nearest directory that has each. They decide which stream a
 * file belongs in, and its root moves it there. */
#ifndef COPSE_CORE_WRITE_POLICY_H
#define COPSE_CORE_WRITE_POLICY_H

#include "copse/core/peer/status.h"
#include "core/cluster/council.h"

enum lifetime { LIFETIME_FOREVER, LIFETIME_MOUNT };

#define DENSITY_ALL 1000000

struct file_policy {
	struct policy policy;
	peer_id root;      /* Or 0. */
	uint32_t lifetime; /* enum lifetime */
	uint32_t density;  /* Up to DENSITY_ALL. */
};

/* A pass over the files listed under TAG_MISPLACED. */
struct policy_sweep {
	file_id from;  /* 0 between passes. */
	uint64_t left; /* Files that this pass has had to leave on the list. */
	usec due;
	struct retry retry;
};

struct file_policy policy_in_force(struct peer *peer, file_id file);
bool policy_is_lifetime(struct slice xattr);
bool policy_is_density(struct slice xattr);

/* If the xattr is a policy, check its value and point it at its plain spelling in `text`. */
int policy_normalize(const struct view *view, struct xattr_change *xattr, char text[POLICY_TEXT_MAX]);

/* The stream for a file that this peer makes in a directory. 0, an error, or CALL_WAITS. */
int placement_for_new_file(struct peer *peer, const struct inode *directory, struct retry *retry,
			   stream_id *stream);

/* Go on moving the files that are rooted here and whose policy has changed. */
void policy_sweep_run(struct peer *peer);

#endif

/* The table of what each role can do. */
#include "copse/core/model/role.h"

#include <assert.h>

static const struct capabilities roles[ROLES] = {
	[ROLE_MIRROR] = {.name = "mirror",
			 .has_files = true,
			 .in_trees = true,
			 .holds_everything = true,
			 .may_vote = true,
			 .listens = true,
			 .gossips = true},
	[ROLE_PARTIAL] = {.name = "partial",
			  .has_files = true,
			  .in_trees = true,
			  .has_cache = true,
			  .learns_streams = true,
			  .may_vote = true,
			  .listens = true,
			  .gossips = true},
	[ROLE_EDGE] = {.name = "edge", .has_files = true, .has_cache = true, .needs_host = true},
	[ROLE_WITNESS] = {.name = "witness", .may_vote = true, .listens = true, .gossips = true},
};

const struct capabilities *role_capabilities(uint32_t role)
{
	assert(role < ROLES);
	return &roles[role];
}

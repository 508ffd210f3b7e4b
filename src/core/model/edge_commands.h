/* The effect of commands on edges, which from level 2 on are in the roster and not among the members. The
 * functions that return an int return what command_apply() does. */
#ifndef COPSE_CORE_MODEL_EDGE_COMMANDS_H
#define COPSE_CORE_MODEL_EDGE_COMMANDS_H

#include "core/model/command.h"

/* A command whose `peer` is such an edge. */
int edge_apply_command(struct view *view, const struct command *command);
int edges_apply_states(struct view *view, const struct command *command);
int edges_apply_renewal(struct view *view, const struct command *command);

/* Whether the name is that of an ephemeral edge that is down. A newcomer may take it. */
bool edge_name_abandoned(const struct view *view, const char *name);
/* Make room for a newcomer of this name that adds `bytes` to the encoded view. That forgets the edge which
 * has abandoned the name, and if need be those that have been away for longest. -ENOSPC if that is not
 * enough. */
int edges_make_room(struct view *view, const char *name, size_t bytes);
int edge_admit(struct view *view, const struct profile *profile, const struct invitation *invitation);

/* The volume rises to level 2, so move its edges from the table of members to the roster. */
void edges_carry_over(struct view *view);
/* The edges' part of view_recover(). */
void edges_recover(struct view *view);

/* The most that one member adds to an encoded view. */
#define MEMBER_BYTES_MAX (sizeof(struct profile) + 64)

#endif

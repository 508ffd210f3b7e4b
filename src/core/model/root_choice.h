/* Choosing the new root of a stream whose root is gone. This is the decision behind every failover. Like the
 * commands that lead to it, it is a pure function of the view. */
#ifndef COPSE_CORE_MODEL_ROOT_CHOICE_H
#define COPSE_CORE_MODEL_ROOT_CHOICE_H

#include "copse/core/model/view.h"

void config_remove_shadow(struct stream_config *config, peer_id peer);
/* Start an epoch. The former root stays a keeper until the new one strikes it off. */
void config_start_epoch(const struct view *view, struct stream_config *config, peer_id root);
/* Give each stream whose root is gone to a keeper that is up. */
void view_replace_lost_roots(struct view *view);
/* A peer no longer holds what it once acknowledged. It stays a root only where no one else is a keeper. */
void view_distrust_keeper(struct view *view, peer_id peer);

#endif

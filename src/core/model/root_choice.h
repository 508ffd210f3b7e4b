/* Choosing the new root of a stream whose root is gone. This is the decision behind every failover. Like the
 * commands that lead to it, it is a pure function of the view. */
#ifndef COPSE_CORE_MODEL_ROOT_CHOICE_H
#define COPSE_CORE_MODEL_ROOT_CHOICE_H

#include "copse/core/model/view.h"

void config_remove_shadow(struct stream_config *config, peer_id peer);
/* Start an epoch with this root. The former root stays on as a shadow until the new one removes it. */
void config_start_epoch(const struct view *view, struct stream_config *config, peer_id root);
/* Start an epoch with a root that need not be a keeper, and with no shadows. That is safe only for a stream
 * that has no files, or whose new root first gets all up to `last_retired_at`. */
void config_restart(const struct view *view, struct stream_config *config, peer_id root);
/* A root for a stream that has no keepers yet. It is `preferred` unless another peer is better able. */
peer_id view_choose_any_root(const struct view *view, peer_id preferred);
/* Give each stream whose root is gone to a keeper that is up. */
void view_replace_lost_roots(struct view *view);
/* The peer may no longer have what it once acknowledged, so it stops being a keeper. It stays the root only
 * of streams that have no other keeper. */
void view_distrust_keeper(struct view *view, peer_id peer);

#endif

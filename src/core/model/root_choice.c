/* Gives streams to new roots, as a part of applying a command. */
#include "core/model/root_choice.h"

#include "core/model/position.h"

#include <assert.h>

void config_remove_shadow(struct stream_config *config, peer_id peer)
{
	uint32_t kept = 0;

	for (uint32_t i = 0; i < config->shadow_count; i++)
		if (config->shadows[i] != peer)
			config->shadows[kept++] = config->shadows[i];
	config->shadow_count = kept;
}

void config_start_epoch(const struct view *view, struct stream_config *config, peer_id root)
{
	peer_id former = config->root;

	assert(view_member(view, root));
	config_remove_shadow(config, root);
	if (former != root && view_member(view, former)->state != MEMBER_REMOVED &&
	    config->shadow_count < SHADOWS_MAX)
		config->shadows[config->shadow_count++] = former;
	config->root = root;
	config->root_session = view_member(view, root)->session;
	config->epoch = LESSER(config->epoch + 1, EPOCH_MAX);
	config->revision++;
}

/* The root itself if it is up in a new session, else the first shadow that is up, else 0. */
static peer_id successor(const struct view *view, const struct stream_config *config)
{
	if (view_may_keep(view, config->root))
		return config->root;
	for (uint32_t i = 0; i < config->shadow_count; i++)
		if (view_may_keep(view, config->shadows[i]))
			return config->shadows[i];
	return 0;
}

void view_replace_lost_roots(struct view *view)
{
	for (uint32_t i = 0; i < view->stream_count; i++) {
		struct stream_config *config = &view->streams[i];
		peer_id root = view_root_present(view, config) ? 0 : successor(view, config);

		/* Only a keeper has every write for which an fsync has returned. */
		assert(!root || config_has_keeper(config, root));
		if (root)
			config_start_epoch(view, config, root);
	}
}

void view_distrust_keeper(struct view *view, peer_id peer)
{
	for (uint32_t i = 0; i < view->stream_count; i++) {
		struct stream_config *config = &view->streams[i];

		if (config->root == peer && config->shadow_count > 0) {
			config_start_epoch(view, config, config->shadows[0]);
			/* A shadow that is away takes over in its next session. */
			if (!view_may_keep(view, config->root))
				config->root_session = 0;
		}
		config_remove_shadow(config, peer);
		config->revision++; /* This also cancels any proposal to make the peer a shadow. */
	}
}

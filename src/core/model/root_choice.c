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

void config_restart(const struct view *view, struct stream_config *config, peer_id root)
{
	config->retired = false;
	config->root = root;
	config->shadow_count = config->learner_count = 0;
	config_start_epoch(view, config, root);
}

/* 2 for a peer that is fit, 1 for another that can be a root now, and else 0. */
static int ability(const struct view *view, peer_id peer)
{
	return view_may_keep(view, peer) + view_is_fit(view, peer);
}

peer_id view_choose_any_root(const struct view *view, peer_id preferred)
{
	for (peer_id peer = 1; peer <= view->member_count; peer++)
		if (ability(view, peer) > ability(view, preferred))
			preferred = peer;
	return preferred;
}

/* The root itself if it is up in a new session, else the first of the most able shadows, else 0. */
static peer_id successor(const struct view *view, const struct stream_config *config)
{
	peer_id chosen = 0;

	if (view_may_keep(view, config->root))
		return config->root;
	for (uint32_t i = 0; i < config->shadow_count; i++)
		if (ability(view, config->shadows[i]) > ability(view, chosen))
			chosen = config->shadows[i];
	return chosen;
}

void view_replace_lost_roots(struct view *view)
{
	for (uint32_t i = 0; i < view->stream_count; i++) {
		struct stream_config *config = &view->streams[i];
		peer_id root =
			config->retired || view_root_present(view, config) ? 0 : successor(view, config);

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

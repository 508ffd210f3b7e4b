/* Implements the source of content of a peer that is in the trees. */
#include "core/cache/source.h"

static peer_id parent_in_tree(const struct content_source *source, const struct stream *stream)
{
	(void)source;
	return stream->tree.parent;
}

static bool accepts_anyone(const struct content_source *source, peer_id other)
{
	(void)source, (void)other;
	return true;
}

const struct content_source *source_of_trees(void)
{
	static const struct content_source trees = {.nearest = parent_in_tree, .accepts = accepts_anyone};

	return &trees;
}

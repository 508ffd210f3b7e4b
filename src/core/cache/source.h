/* Where a peer first looks for what it lacks: its parent in a file's tree, or on an edge its host. */
#ifndef COPSE_CORE_CACHE_SOURCE_H
#define COPSE_CORE_CACHE_SOURCE_H

#include "copse/core/runtime/call.h"
#include "core/stream/stream.h"

struct content_source {
	/* The peer to ask first for a file of this stream, or 0. An edge whose host is another edge starts
	 * to move to a member. */
	peer_id (*nearest)(const struct content_source *source, const struct stream *stream);
	/* Whether the answers of `other` can be used now. */
	bool (*accepts)(const struct content_source *source, peer_id other);

	/* No peer but the nearest can be asked. Such a source also supplies names and xattrs, and only it has
	 * the functions below. */
	bool exclusive;
	/* While there is no nearest peer, whether one is worth waiting for. */
	bool (*expected)(const struct content_source *source);
	/* Ask for a name, with no call that waits for the answer. */
	void (*ask_name)(const struct content_source *source, file_id directory, struct slice name);
	void (*fetch_entries)(const struct content_source *source, file_id directory, struct call *call);
	void (*fetch_xattr)(const struct content_source *source, file_id file, struct slice name,
			    struct call *call);
};

/* The source of a mirror or a partial peer. host_source.h has that of an edge. */
const struct content_source *source_of_trees(void);

#endif

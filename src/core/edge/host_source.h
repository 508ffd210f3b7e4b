/* An edge's source of content, which is its host. */
#ifndef COPSE_CORE_EDGE_HOST_SOURCE_H
#define COPSE_CORE_EDGE_HOST_SOURCE_H

#include "core/cache/source.h"
#include "core/edge/queries.h"

struct host_source {
	struct content_source source;
	struct subscription *subscription;
	struct queries *queries;
};

struct host_source host_source_make(struct subscription *subscription, struct queries *queries);

#endif

/* Fills the table of source.h from an edge's subscription and its queries. */
#include "core/edge/host_source.h"

static const struct host_source *host_source_of(const struct content_source *source)
{
	return CONTAINER_OF(source, struct host_source, source);
}

static peer_id nearest(const struct content_source *source, const struct stream *stream)
{
	(void)stream;
	struct subscription *subscription = host_source_of(source)->subscription;

	return subscription_need_member(subscription) ? subscription_host(subscription) : 0;
}

static bool accepts(const struct content_source *source, peer_id other)
{
	return other == subscription_host(host_source_of(source)->subscription);
}

static bool expected(const struct content_source *source)
{
	return subscription_expected(host_source_of(source)->subscription);
}

static void ask_name(const struct content_source *source, file_id directory, struct slice name)
{
	subscription_query(host_source_of(source)->subscription,
			   &(struct edge_query){.kind = QUERY_NAME, .file = directory, .name = name});
}

static void fetch_entries(const struct content_source *source, file_id directory, struct call *call)
{
	query_entries(host_source_of(source)->queries, directory, UINT64_MAX, call);
}

static void fetch_xattr(const struct content_source *source, file_id file, struct slice name,
			struct call *call)
{
	query_xattr(host_source_of(source)->queries, file, name, call);
}

struct host_source host_source_make(struct subscription *subscription, struct queries *queries)
{
	return (struct host_source){.source = {.nearest = nearest,
					       .accepts = accepts,
					       .exclusive = true,
					       .expected = expected,
					       .ask_name = ask_name,
					       .fetch_entries = fetch_entries,
					       .fetch_xattr = fetch_xattr},
				    .subscription = subscription,
				    .queries = queries};
}

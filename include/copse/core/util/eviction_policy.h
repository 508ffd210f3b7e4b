/* What a cache evicts first. These are the policies of Forsyth and Daudjee. */
#ifndef COPSE_CORE_UTIL_EVICTION_POLICY_H
#define COPSE_CORE_UTIL_EVICTION_POLICY_H

enum eviction_policy {
	EVICT_FIFO,
	EVICT_RANDOM,
	EVICT_LRU,
	EVICT_LFU,        /* Of items with as many uses, the oldest goes. */
	EVICT_SINK_FIRST, /* A random item with no children; failing that, as LFU. */
	EVICT_ROOT_FIRST, /* The oldest item that has lost its parent; failing that, as FIFO. */
};

/* This pair of policies kept reads freshest in the paper's Table I. */
#define EVICT_DATA_DEFAULT EVICT_FIFO
#define EVICT_PATHS_DEFAULT EVICT_LFU

/* For the cache of content, and for a sharing edge's cache of paths. */
struct eviction_policies {
	enum eviction_policy data, paths;
};

#endif

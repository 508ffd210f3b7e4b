/* The file sharing system of Nakashima and Fujita, with either their static trees or the rival's rings. The
 * same seed gives both the same peers, files and events. */
#ifndef COPSE_SIM_SHARING_H
#define COPSE_SIM_SHARING_H

#include "sim/experiments/rival_rings.h"
#include "sim/harness/tree_harness.h"

/* The time until a dead peer is missed, as in the daemon. */
#define SHARING_DETECTION_TIME MILLISECONDS(1300)

enum scheme { SCHEME_TREES, SCHEME_RINGS, SCHEMES };

extern const char *const scheme_names[SCHEMES];

struct sharing {
	enum scheme scheme;
	uint32_t peers, newcomers, file_count, degree;
	double to_root; /* The paper's p: the chance that a newcomer sends its Add to the root. */
	bool directory; /* A newcomer must look a file's root up in one ring of all peers. */

	struct net_model net;
	struct random random; /* Only the workload draws from this. */
	struct peer_map *holders;
	uint64_t ring_messages, rival_updates;
	struct tree_harness trees;
	struct chord ring;
	struct rival_file *rivals;
};

/* Fill in the first seven fields and zero the rest. */
void sharing_open(struct sharing *sharing, const struct experiment_run *run);
void sharing_close(struct sharing *sharing);

/* Give a file its first replicas, and run the network until they have settled. */
void sharing_add_file(struct sharing *sharing, uint32_t file, uint32_t replicas);
/* A new peer comes, and takes a replica of one file. */
void sharing_admit(struct sharing *sharing, peer_id peer, uint32_t file);
void sharing_update(struct sharing *sharing, uint32_t file);
void sharing_kill(struct sharing *sharing, peer_id peer);
void sharing_stabilize(struct sharing *sharing);

const struct timeline *sharing_timeline(const struct sharing *sharing, uint32_t file);
uint32_t sharing_live_replicas(const struct sharing *sharing, uint32_t file);

#endif

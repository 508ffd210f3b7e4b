/* Keeps files of lifetime `mount` at their density in the fleet; see maintainer.h. A sharing edge maintains
 * those that it writes, and as a deputy those of other writers; see delegation.h. Its messages go round the
 * ring, so it needs no link to each holder. A holder retains the file as it does a pinned one, and gets its
 * content and its edits down the file's tree. */
#ifndef CORE_FLEET_DENSITY_H
#define CORE_FLEET_DENSITY_H

#include "core/cache/missing.h"
#include "core/ephemeral/recreation.h"
#include "core/fleet/census.h"
#include "core/fleet/file_tree.h"
#include "core/fleet/maintainer.h"

#define DENSITY_ROUND SECONDS(1)
#define DENSITY_REVIEWS_PER_ROUND 256

struct density {
	struct env *env;
	struct replica *replica;
	struct recreation *recreation;
	struct missing *missing;
	struct cache *cache;
	struct subscription *subscription;
	const struct fleet_sender *sender;
	struct ring *ring;
	struct census *census;

	struct maintainer maintainer;
	struct id_map changed;   /* This peer's own files that are to be published anew. */
	struct id_map delegated; /* The files that it maintains as a deputy. */
	struct id_map awaited;   /* How often each inode of a replica has been asked for, until it comes. */
	uint32_t to_self_count;
	struct maintainer_message *to_self; /* These wait for the next tick. */
	uint32_t next_reviewed; /* A density is inherited, so the objects take turns to be looked at. */
	bool lacks_samples;
	usec round_due;
};

void density_open(struct density *density);
void density_close(struct density *density);
/* A file has been saved or dropped. */
void density_note_file(struct density *density, const struct inode *inode);
/* Maintain another writer's file at `share` of DENSITY_ALL, or with 0 no longer. Returns whether it does. */
bool density_delegate(struct density *density, file_id file, uint64_t version, uint32_t share);
void density_tick(struct density *density);
/* False if the body is malformed. */
bool density_receive(struct density *density, struct wire *body);
/* The files that this peer holds for their maintainers, and that still have names. */
uint32_t density_count_replicas(const struct density *density);

#endif

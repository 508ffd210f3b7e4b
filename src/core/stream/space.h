/* How much room the members have, and how full they are. Their heartbeats tell what their disks have free.
 * What each is to hold follows from the view and from this replica's totals. Sizes are in bytes. */
#ifndef COPSE_CORE_STREAM_SPACE_H
#define COPSE_CORE_STREAM_SPACE_H

#include "core/cluster/contacts.h"
#include "core/replica/usage.h"

/* A partial peer's fill is what it is to hold, in thousandths of what it can. A mirror's is always 0, since
 * no choice of keepers changes what it holds. */
#define FILL_ROOMY 400    /* Up to here a peer is given content just to make calls faster. */
#define FILL_HIGH 600     /* From here on its room counts for more than where a file was made. */
#define FILL_RESTORED 900 /* Files that are short of copies are given to a peer up to here. */
#define FILL_FULL 1000
#define FILL_UNUSABLE UINT32_MAX

/* What each partial peer is to hold. */
struct loads {
	uint32_t count;
	uint64_t *bytes; /* That of peer n is at n - 1. */
};

struct space {
	struct env *env;
	struct contacts *contacts;
	struct usage_table *usage;
	/* Free bytes on this peer's disk, counting what its cache would give up. */
	uint64_t (*own_room)(const struct space *space);

	struct loads loads;
	usec measured_at;
	struct view_version measured_in;
};

void space_close(struct space *space);

/* The member's room for new content at this moment. It is negative if some of its margin is used. */
int64_t space_spare_now(const struct space *space, peer_id member);
/* The same once compaction has done its work. */
int64_t space_spare(const struct space *space, peer_id member);
/* Whether that is next to nothing. This holds before a root refuses a write for the member's sake. */
bool space_is_full(const struct space *space, peer_id member);
/* Whether it has used so much of its margin that it will soon have to stop applying writes, once it has taken
 * `more` bytes. */
bool space_is_exhausted(const struct space *space, peer_id member, uint64_t more);
/* Whether it cannot even store what it fetches for a read, as in room_for_reads(). */
bool space_lacks_room_for_reads(const struct space *space, peer_id member);
/* Whether the members that have room are no majority of those that are up, or cannot keep files. */
bool space_volume_full(const struct space *space);
/* The same once these members are full too. */
bool space_volume_full_with(const struct space *space, const peer_id *full, uint32_t count);
/* Whether the member is full, and new content does with fewer copies rather than be refused. That is so for a
 * mirror unless the volume is full. Partial peers fill together, so it is so for one of them only while a
 * majority has plenty of room. */
bool space_does_without(const struct space *space, peer_id member);
/* Whether the other members have room for all that a partial peer is to hold. */
bool space_can_replace(struct space *space, peer_id member);
/* The copies that a file can have on the members that are up, and that the volume does not do without. */
uint32_t space_copies_possible(const struct space *space, const struct policy *policy);
/* What the volume holds, and what it can still take with as many copies as the policy asks for. */
struct volume_space space_of_volume(struct space *space, const struct policy *policy);
/* The largest file that can have those copies, were all other files moved out of its way. */
uint64_t space_largest_file(struct space *space, const struct policy *policy);

/* What holding so many files, with so much content, counts for. */
uint64_t space_cost(uint64_t files, uint64_t bytes);
uint64_t space_stream_cost(const struct space *space, stream_id stream);
/* The present loads, which are at most a tick old. */
const struct loads *space_loads(struct space *space);
/* Measure the loads anew, for a caller that goes on to change its own copy. It frees `loads->bytes`. */
void space_measure(const struct space *space, struct loads *loads);
/* The member's fill if it were to hold `more` besides its load. */
uint32_t space_fill(const struct space *space, const struct loads *loads, peer_id member, uint64_t more);

/* The bytes that would have to move for all partial peers to be equally full. */
uint64_t space_imbalance(struct space *space);

/* The partial peers that hold a stream whole. */
struct holders {
	uint32_t count;
	peer_id peers[2 * SHADOWS_MAX + 2];
};

struct holders space_holders(const struct view *view, const struct stream_config *config);

#endif

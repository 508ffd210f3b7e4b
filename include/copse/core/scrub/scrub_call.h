/* The call that peer_scrub() takes, with the counts that it reports. */
#ifndef COPSE_CORE_SCRUB_SCRUB_CALL_H
#define COPSE_CORE_SCRUB_SCRUB_CALL_H

#include "copse/core/runtime/call.h"

/* The most damaged files, and the most differences, that a scrub reports by id. */
#define SCRUB_NAMED_MAX 1000
#define SCRUB_SKIPPED_MAX 64

enum difference_state {
	DIFFERENCE_REPAIRED,  /* This replica differed from the majority, and now agrees with it. */
	DIFFERENCE_OUTVOTED,  /* The replica differs from the majority. It may be this one. */
	DIFFERENCE_UNDECIDED, /* The replica differs from this one, and there is no majority. */
};

/* A file that is not the same at some peer, though the checksums of its store hold. */
struct difference {
	file_id file;
	peer_id peer;
	enum difference_state state;
};

/* The caller zeroes it and sets `call.done`. The counts rise while the scrub runs. */
struct scrub {
	struct call call;
	uint64_t files, bytes;          /* How much has been checked. */
	uint64_t repaired, damaged;     /* Files that were repaired, and files that could not be. */
	file_id named[SCRUB_NAMED_MAX]; /* The first files that could not be repaired. */

	/* Files and directories: those of which all that is here was compared with another replica, and the
	 * others. */
	uint64_t compared, not_compared;
	/* Those that differed between any of the replicas, and those of them that no longer do. */
	uint64_t differences, differences_repaired;
	uint32_t listed_count, skipped_count;
	struct difference listed[SCRUB_NAMED_MAX];
	/* Peers with which some files were not compared: they were away, behind, too slow, or below level
	 * 2. */
	peer_id skipped[SCRUB_SKIPPED_MAX];
};

#endif

/* One Raft server, whichever libraft is linked. raft_adapter_0_15.c runs it on Debian 12's library, and
 * raft_adapter_0_22.c on Debian 13's. Each works around its own library's faults, and raft_filter.c around
 * those that the two share.
 *
 * raft_message.c and raft_disk.c define all bytes on the wire and on the disk. So servers on both libraries
 * work in one cluster, and either starts from the other's disk. Every call has finished its work when it
 * returns, and takes a write for done as soon as the disk has it. */
#ifndef COPSE_CORE_RAFT_RAFT_ADAPTER_H
#define COPSE_CORE_RAFT_RAFT_ADAPTER_H

#include "copse/core/platform/world.h"
#include "core/raft/raft_disk.h"

#define HEARTBEAT_MS 190 /* Every fourth tick. */
#define ELECTION_MS 500  /* The least election timeout. It is over before a lease runs out. */
/* The time for a spare to catch up, while other changes of the configuration wait. */
#define PROMOTION_MS 1500
#define SNAPSHOT_EVERY 64 /* Log entries between two snapshots. */

/* What the server runs on. No function calls back into the adapter, or keeps a pointer. */
struct raft_host {
	raft_id self;
	struct world *world;
	struct raft_disk disk;

	/* `server_id` is the receiver. */
	void (*send)(struct raft_host *host, const struct raft_message *message);

	/* The state machine. */
	void (*apply)(struct raft_host *host, struct slice command);
	struct buffer *(*save)(struct raft_host *host); /* Returns NULL if there is no state. */
	void (*restore)(struct raft_host *host, struct slice state);
};

static inline raft_time raft_host_now(const struct raft_host *host)
{
	return (raft_time)(host->world->now(host->world) / MILLISECONDS(1));
}

/* Raft draws an election timeout between `least` and twice that. This draws from the lower half of that
 * range, for a quicker failover. */
static inline unsigned raft_host_draw_timeout(const struct raft_host *host, unsigned least)
{
	return least + (unsigned)(host->world->random(host->world) % (least / 2 + 1));
}

struct raft_adapter;

struct raft_adapter *raft_adapter_open(struct raft_host *host);
void raft_adapter_close(struct raft_adapter *adapter);
/* Forget all that is not on the disk, as after a crash. */
void raft_adapter_restart(struct raft_adapter *adapter);

/* Handle a message that raft_filter_admit() has passed, and take over what it points to. */
void raft_adapter_receive(struct raft_adapter *adapter, struct raft_message *message);
void raft_adapter_tick(struct raft_adapter *adapter, unsigned election_ms);

struct raft_status {
	bool leader;
	bool ready;         /* It leads, has applied all entries of earlier terms, and is not handing over. */
	bool changing;      /* It leads, and a change of the configuration is under way. */
	raft_index applied; /* The last applied entry, which is the last known to be committed. */
	const struct raft_configuration *configuration; /* The latest, committed or not. */
};

struct raft_status raft_adapter_status(struct raft_adapter *adapter);

/* The calls below need a leader that is ready and has applied its whole log. */
void raft_adapter_submit(struct raft_adapter *adapter, const struct slice commands[], unsigned count);

/* These also need a leader that is not `changing`. One that cannot be done has no effect. */
void raft_adapter_add_spare(struct raft_adapter *adapter, raft_id id);
void raft_adapter_promote(struct raft_adapter *adapter, raft_id spare);
void raft_adapter_remove(struct raft_adapter *adapter, raft_id id);
void raft_adapter_transfer(struct raft_adapter *adapter, raft_id voter);

#endif

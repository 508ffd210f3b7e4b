#include "copse/core/peer/peer.h"

#include "core/cache/eviction.h"
#include "core/cache/holding.h"
#include "core/cache/pinning.h"
#include "core/cluster/heartbeats.h"
#include "core/edge/subscribe.h"
#include "core/edge/trim.h"
#include "core/ephemeral/recreation.h"
#include "core/hosting/update_flow.h"
#include "core/peer/format.h"
#include "core/peer/peer_state.h"
#include "core/replica/inodes.h"
#include "core/stream/apply.h"
#include "core/stream/feed.h"
#include "core/stream/lifecycle.h"
#include "core/stream/stability.h"
#include "core/stream/tree_join.h"
#include "core/write/change_queues.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#define STALL MILLISECONDS(400) /* Between two runs: this peer was frozen or starved. */
#define PASSES_MAX 4            /* In one run, while one part keeps making work for another. */
#define LINE_SIZE 1024
#define MEMORY (128 * MIB)

void peer_read_clock(struct peer *peer)
{
	usec now = peer->world->now(peer->world);

	if (now - peer->now > STALL)
		contacts_allow_for_stall(peer, now - peer->now);
	peer->now = now;
}

uint32_t peer_random(const struct peer *peer, uint32_t sides)
{
	return (uint32_t)(peer->world->random(peer->world) % sides);
}

void peer_log(const struct peer *peer, enum severity severity, const char *format, ...)
{
	char line[LINE_SIZE];
	va_list arguments;

	va_start(arguments, format);
	(void)vsnprintf(line, sizeof(line), format, arguments);
	va_end(arguments);
	peer->world->log(peer->world, severity, line);
}

static void note_members(struct peer *peer, const struct view *old)
{
	static const char *const states[] = {[MEMBER_UP] = "is up",
					     [MEMBER_LEAVING] = "is leaving",
					     [MEMBER_LEFT] = "has left",
					     [MEMBER_DOWN] = "is down",
					     [MEMBER_REMOVED] = "is removed"};

	for (peer_id id = 1; id <= old->member_count; id++) {
		const struct member *member = view_member(peer->view, id);

		if (member->state == view_member(old, id)->state)
			continue;
		if (member->state == MEMBER_REMOVED)
			inode_mark_misplaced(&peer->replica, TOP_DIRECTORY, true); /* Pins to it are void. */
		if (member_gone(member))
			peer->sessions_view = view_version_of(peer->view);
		peer_log(peer, member->state == MEMBER_DOWN ? SEVERITY_WARNING : SEVERITY_INFO, "%s %s",
			 member->profile.name, states[member->state]);
	}
}

static void follow_view(struct peer *peer, bool starting)
{
	uint32_t count = !peer_role(peer)->has_files ? 0 : peer->view->stream_count;

	if (starting)
		peer->sessions_view = view_version_of(peer->view);
	membership_follow_view(peer);
	expiry_follow_view(peer);
	for (uint32_t i = 0; i < peer->view->member_count; i++)
		peer->partial_members |= view_role(peer->view, i + 1)->learns_streams;
	admission_follow_view(peer, starting);
	contacts_follow_view(peer);
	peer->streams = reallocate(peer->streams, count, sizeof(struct stream *));
	for (; peer->stream_count < count; peer->stream_count++)
		peer->streams[peer->stream_count] = stream_open(peer, peer->stream_count + 1);
	EACH_STREAM (peer, stream) {
		if (stream->epoch != view_stream_config(peer->view, stream->id)->epoch) {
			peer->epochs_view = view_version_of(peer->view);
			contacts_announce(peer); /* New roots and parents wait to hear of it. */
			peer->hosting.places++;
		}
		stream_follow_view(peer, stream);
		if (!peer_role(peer)->needs_host)
			tree_tick(peer, stream);
	}
	calls_wake_all(peer); /* The holder of a lock may be down. */
	peer->progress++;
}

void peer_adopt_view(struct peer *peer, struct view *view)
{
	struct view *old = peer->view;

	if (view->level > old->level) {
		peer_log(peer, SEVERITY_INFO,
			 "the volume is now at feature level %u; older releases are refused", view->level);
		routes_end_below(peer, view->level);
	}
	peer->view = view;
	note_members(peer, old);
	follow_view(peer, false);
	view_free(old);
}

void peer_start_over(struct peer *peer, struct view *view)
{
	uint32_t kept = view_count_shared_streams(view, peer->view);

	peer_log(peer, SEVERITY_WARNING,
		 "the volume was recovered from an earlier state; forgetting later members and files");
	routes_end_below(peer, UINT32_MAX);
	peer->subscription.avoided = 0;
	requests_forget_streams(peer, kept);
	trim_forget_streams(peer, kept);
	for (; peer->stream_count > kept; peer->stream_count--)
		stream_erase(peer, peer->streams[peer->stream_count - 1]);
	contacts_close(&peer->contacts);
	gossip_close(&peer->gossip);
	peer->contacts = (struct contacts){0};
	peer->gossip = (struct gossip){.self = peer->self, .learned = freshness_learn};
	view_free(peer->view);
	peer->view = view;
	peer->council.changes++;
	follow_view(peer, true);
	/* The owner's links are of the old numbering, so each must be made anew. */
	EACH_PEER_IN(peer->contacts.linkable, other)
	contact_of(peer, other)->route.link = LINK_ABANDONED;
}

int peer_open(struct peer **opened, struct world *world, struct disk *disk,
	      const struct peer_options *options)
{
	struct cells cells = {.disk = disk};
	struct peer *peer = allocate(sizeof(*peer));
	struct store_identity identity;

	peer->level = options->level ? options->level : LEVEL_NEWEST;
	int error = format_inspect(disk, peer->level, &peer->self, &peer->view);

	if (error) {
		free(peer);
		return error;
	}
	peer->world = world;
	peer->disk = disk;
	peer->memory = options->memory ? options->memory : MEMORY;
	peer->now = peer->started = world->now(world);
	peer->gossip = (struct gossip){.self = peer->self, .learned = freshness_learn};
	replica_open(&peer->replica, cells);
	if (peer_role(peer)->needs_host)
		replica_make_sparse(&peer->replica);
	holding_open(peer, options->cache_size);
	calls_open(&peer->calls, world->random(world), options->write_timeout);
	peer->replica.locks_changed = change_queues_note_locks;
	grants_open(&peer->grants);
	ordering_open(&peer->ordering);
	reclaim_open(peer);
	store_identity_load(&cells, &identity);
	membership_start(peer, &identity, options);
	follow_view(peer, true);
	catchup_open(peer);
	*opened = peer;
	return 0;
}

void peer_close(struct peer *peer)
{
	peer->closing = true;
	calls_close(peer);
	grants_close(&peer->grants);
	ordering_close(&peer->ordering);
	hosting_close(peer);
	subscription_end(peer, peer->subscription.host);
	holding_close(peer);
	recreation_close(&peer->presence);
	catchup_close(peer);
	supplies_close(peer);
	reclaim_close(&peer->reclaim);
	for (uint32_t i = 0; i < peer->stream_count; i++)
		stream_close(peer->streams[i]);
	council_close(&peer->council);
	contacts_close(&peer->contacts);
	gossip_close(&peer->gossip);
	replica_close(&peer->replica);
	view_free(peer->view);
	free(peer->membership.expiries);
	free(peer->streams);
	free(peer);
}

void peer_observe(struct peer *peer, struct observer *observer)
{
	peer->replica.observer = observer;
}

peer_id peer_self(const struct peer *peer)
{
	return peer->self;
}

const struct view *peer_view(const struct peer *peer)
{
	return peer->view;
}

struct replica *peer_replica(struct peer *peer)
{
	return &peer->replica;
}

uint32_t peer_losses(const struct peer *peer)
{
	return peer->losses;
}

void peer_lose_route(struct peer *peer, peer_id other)
{
	contact_link_down(peer, other);
	subscription_end(peer, other);
	hosting_drop(peer, other);
	EACH_STREAM (peer, stream) {
		tree_cut(peer, stream, other);
		if (!peer_role(peer)->needs_host)
			pull_tick(peer, stream);
	}
	fetch_tick(peer);
	ordering_forget(&peer->ordering, other);
	requests_link_down(peer, other);
	catchup_tick(peer);
	supplies_tick(peer);
}

static void tick(struct peer *peer)
{
	peer->next_tick = peer->now + TICK;
	calls_tick(peer);
	contacts_tick(peer);
	routes_tick(peer);
	council_tick(peer);
	admission_tick(peer);
	catchup_tick(peer);
	supplies_tick(peer);
	hosting_tick(peer);
	subscription_tick(peer);
	fetch_tick(peer);
	EACH_STREAM (peer, stream) {
		if (!peer_role(peer)->needs_host) {
			tree_tick(peer, stream);
			feed_tick(peer, stream);
			pull_tick(peer, stream);
		}
		stream_tick(peer, stream);
	}
}

/* What calls wait for, in the order in which one step leads to the next. */
static void advance(struct peer *peer)
{
	council_run(peer);
	membership_run(peer);
	streams_apply(peer);
	ordering_run(peer);
	if (peer_role(peer)->needs_host)
		subscription_run(peer);
	grants_run(peer);
	requests_offer_slots(peer);
	calls_run(peer);
	if (peer_readable(peer))
		fetch_run(peer);
	hosting_run(peer);
	EACH_STREAM (peer, stream) {
		if (!peer_role(peer)->needs_host) {
			tree_run(peer, stream);
			feed_run(peer, stream);
			root_run(peer, stream);
			stream_flush(peer, stream);
		}
		freshness_update(peer, stream);
	}
}

usec peer_run(struct peer *peer)
{
	uint64_t progress;
	int passes = 0;

	peer_read_clock(peer);
	peer->wake = NEVER;
	if (peer->now >= peer->next_tick)
		tick(peer);
	recreation_save_files(peer);
	catchup_run(peer);
	supplies_run(peer);
	if (peer_readable(peer)) {
		reclaim_run(peer);
		policy_sweep_run(peer);
		expiry_run(peer);
		recreation_run(peer);
		pins_run(peer);
		fill_run(peer);
		cache_run(peer);
	}
	do {
		progress = peer->progress;
		advance(peer);
	} while (progress != peer->progress && ++passes < PASSES_MAX);
	contacts_run(peer);
	return progress != peer->progress ? peer->now : LESSER(peer->wake, peer->next_tick);
}

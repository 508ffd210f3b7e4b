/* Implements the tree harness with one struct peer, which stands for each replica in turn. */
#include "sim/harness/tree_harness.h"

#include "core/peer/dispatch.h"
#include "core/peer/peer_state.h"
#include "core/peer/wiring.h"
#include "core/stream/feed.h"
#include "core/stream/lifecycle.h"
#include "core/stream/riders.h"
#include "core/stream/tree_join.h"

#include <stdlib.h>
#include <string.h>

#define STREAM 1
#define FILE_ID 2
#define SESSION 1
#define MAX_LAG 60
#define MEMORY (128 * MIB)
#define ALWAYS_HEARD (NEVER / 2)

static struct tree_harness *harness_of(struct world *world)
{
	return CONTAINER_OF(world, struct tree_harness, world);
}

static struct tree_replica *replica_of(const struct tree_file *file, peer_id peer)
{
	return peer_map_find(&file->replicas, peer);
}

static void set_round_trip(struct tree_harness *harness, peer_id other)
{
	struct contact *contact = contact_of(&harness->peer.contacts, other);

	contact->round_trip = contact->least_round_trip =
		2 * net_model_latency(harness->net, harness->peer.env.self, other);
}

static struct peer *switch_to(struct tree_replica *replica)
{
	struct tree_harness *harness = replica->file->harness;
	struct peer *peer = &harness->peer;
	const struct tree *tree = &replica->stream->tree;

	harness->current = replica;
	harness->view.streams = &replica->file->config;
	peer->env.self = replica->self;
	peer->streams.all = &replica->stream;
	peer->env.now = harness->net->clock.now;
	peer->streams.weak_until = replica->weak_until;
	peer->env.wake = NEVER;
	for (uint32_t i = 0; i < tree->child_count && harness->measures_load; i++)
		set_round_trip(harness, tree->children[i].peer);
	return peer;
}

static void restart_at(struct stream *stream, position at)
{
	stream->applied = at;
	log_reset(&stream->log, at);
	stream->next_to_apply = stream->next_to_strip = 0;
	window_reset(&stream->window, &stream->log);
}

static void apply(struct peer *peer, struct tree_replica *replica)
{
	struct stream *stream = replica->stream;
	position had = stream->applied;

	if (stream->catchup_source) {
		restart_at(stream,
			   GREATER(replica_of(replica->file, stream->catchup_source)->stream->applied, had));
		for (uint32_t i = 0; i < stream->tree.child_count; i++)
			stream->tree.children[i].window_waits = stream->tree.children[i].throttling = false;
		tree_rewind(stream);
	}
	stream->applied = stream_received(stream);
	stream->next_to_apply = stream->log.end;
	timeline_reach(&replica->file->timeline, had, stream->applied, peer->env.now);
}

static void suggest_ancestor(struct peer *peer, struct tree *tree)
{
	for (uint32_t i = 0; i < tree->place.depth && !tree->migration.preferred_parent; i++)
		if (contacts_hear(&peer->contacts, tree->place.ancestors[i]))
			tree->migration.preferred_parent = tree->place.ancestors[i];
}

static void wake_up(void *context, uint64_t when);

static void schedule_wake_up(struct tree_replica *replica, usec when)
{
	if (when >= replica->wake_at)
		return;
	replica->wake_at = when;
	clock_schedule(&replica->file->harness->net->clock, when, wake_up, replica, (uint64_t)when);
}

/* Run a replica's stream as peer_run() does. */
static void run_replica(struct tree_replica *replica)
{
	struct tree_harness *harness = replica->file->harness;
	struct peer *peer = &harness->peer;
	struct stream *stream = replica->stream;
	struct tree *tree = &stream->tree;
	uint64_t progress;

	if (peer->env.now >= replica->next_tick) {
		bool orphaned = tree->parent && !contacts_hear(&peer->contacts, tree->parent);

		replica->next_tick = peer->env.now + TICK;
		tree_tick(stream);
		if (orphaned && harness->via_ancestor)
			suggest_ancestor(peer, tree);
		if (harness->measures_load) {
			stream_review_load(stream);
			feed_tick(stream);
		}
		stream_trim_log(stream);
	}
	do {
		progress = peer->env.progress;
		apply(peer, replica);
		tree_run(stream);
		feed_run(stream);
	} while (progress != peer->env.progress);
	replica->weak_until = peer->streams.weak_until;
	if (harness->measures_load || tree->depth_check_due || (!stream->root_state && !tree->parent) ||
	    tree_count_staying(tree) < tree->child_count)
		env_wake(&peer->env, replica->next_tick);
	schedule_wake_up(replica, peer->env.wake);
}

static void wake_up(void *context, uint64_t when)
{
	struct tree_replica *replica = context;

	if ((usec)when != replica->wake_at || replica->file->harness->net->peers[replica->self].dead)
		return;
	replica->wake_at = NEVER;
	switch_to(replica);
	run_replica(replica);
}

static void receive(void *context, peer_id from, peer_id to, struct buffer *message)
{
	struct tree_replica *replica = replica_of(context, to);

	if (!replica)
		return;
	const struct tree_harness *harness = replica->file->harness;

	if (dispatch_message(switch_to(replica), from, message, true) != 0)
		abort();
	if (harness->batch_delay)
		schedule_wake_up(replica, harness->peer.env.now + harness->batch_delay);
	else
		run_replica(replica);
}

static void send(struct world *world, peer_id to, enum lane lane, struct buffer *message)
{
	struct tree_harness *harness = harness_of(world);
	struct wire wire = wire_reader(buffer_slice(message));
	uint32_t kind;

	wire_bounded(&wire, &kind, MESSAGE_KINDS - 1);
	harness->messages[kind]++;
	harness->record_bytes += kind == MESSAGE_RECORD ? message->size : 0;
	net_model_send(harness->net,
		       (struct delivery){.from = harness->peer.env.self,
					 .to = to,
					 .size = lane == LANE_CONTROL ? 0 : message->size,
					 .on_arrival = receive,
					 .context = harness->current->file},
		       buffer_ref(message));
}

static size_t backlog(struct world *world, peer_id to, enum lane lane)
{
	(void)world, (void)to, (void)lane;
	return 0;
}

static uint64_t draw_random(struct world *world)
{
	return random_next(&harness_of(world)->net->clock.random);
}

static void ignore_line(struct world *world, enum severity severity, const char *line)
{
	(void)world, (void)severity, (void)line;
}

void tree_harness_open(struct tree_harness *harness, uint32_t file_count)
{
	uint32_t count = harness->net->params.peer_count;

	harness->file_count = file_count;
	harness->files = allocate(file_count * sizeof(*harness->files));
	for (uint32_t i = 0; i < file_count; i++)
		harness->files[i] = (struct tree_file){
			.harness = harness, .config = {.policy = harness->policy, .root_session = SESSION}};
	harness->world =
		(struct world){.random = draw_random, .send = send, .backlog = backlog, .log = ignore_line};
	harness->view = (struct view){.volume.max_lag = MAX_LAG,
				      .level = harness->pings ? LEVEL_2 : LEVEL_1,
				      .member_count = count,
				      .stream_count = 1,
				      .members = allocate(count * sizeof(struct member))};
	harness->peer.env = (struct env){.world = &harness->world,
					 .role = role_capabilities(ROLE_MIRROR),
					 .view = &harness->view,
					 .live_streams = 1,
					 .memory = MEMORY};
	wiring_connect(&harness->peer);
	harness->peer.streams.count = 1;
	harness->peer.session.id = SESSION;
	harness->peer.contacts.count = count;
	harness->peer.contacts.all = allocate(count * sizeof(struct contact));
	for (uint32_t i = 0; i < count; i++) {
		harness->view.members[i] =
			(struct member){.profile.role = ROLE_MIRROR, .state = MEMBER_UP, .session = SESSION};
		harness->peer.contacts.all[i] = (struct contact){
			.id = i + 1,
			.route.link = LINK_USED,
			.reach = REACH_TRIED,
			.active = true,
			.has_route = true,
			.fast = true,
			.heard_at = ALWAYS_HEARD,
			.round_trip = harness->net->params.min_latency + harness->net->params.max_latency};
	}
	harness->update = buffer_new(harness->update_size);
	memset(harness->update->data, 0, harness->update_size);
}

void tree_harness_close(struct tree_harness *harness)
{
	for (struct tree_file *file = harness->files; file < harness->files + harness->file_count; file++) {
		for (uint32_t i = 0; i < file->replicas.count; i++)
			stream_close(((struct tree_replica *)file->replicas.items[i])->stream);
		peer_map_clear(&file->replicas);
		timeline_clear(&file->timeline);
	}
	free(harness->files);
	free(harness->view.members);
	free(harness->peer.contacts.all);
	buffer_unref(harness->update);
}

static void enter_epoch(struct tree_replica *replica)
{
	struct stream *stream = replica->stream;

	stream->epoch = stream->config->epoch;
	switch_to(replica);
	tree_reset(stream);
	if (replica->self == stream->config->root) {
		stream->root_state = allocate(sizeof(*stream->root_state));
		stream->root_state->active = true;
	}
}

static void set_root(struct tree_file *file, peer_id root)
{
	file->config.home = file->config.root = root;
	file->config.epoch++;
}

void tree_harness_add_replica(struct tree_file *file, peer_id peer, peer_id supplier, bool at_supplier)
{
	struct tree_replica *replica = allocate(sizeof(*replica));

	*replica = (struct tree_replica){.file = file,
					 .self = peer,
					 .stream = stream_new(&file->harness->peer.streams, STREAM),
					 .wake_at = NEVER};

	/* Otherwise its records would come without their data. */
	replica->stream->whole = replica->stream->takes_data = true;
	replica->stream->config = &file->config;
	if (file->replicas.count == 0)
		set_root(file, peer);
	else
		restart_at(replica->stream, replica_of(file, supplier)->stream->applied);
	peer_map_add(&file->replicas, peer, replica);
	enter_epoch(replica);
	replica->stream->tree.migration.preferred_parent = at_supplier ? supplier : 0;
	run_replica(replica);
}

/* Order an update as stream_order_record() does, after the check of the window that ordering.c makes. */
static void order_update(void *context, peer_id from, peer_id to, struct buffer *made)
{
	struct tree_file *file = context;
	struct tree_replica *root = replica_of(file, to);
	struct stream *stream = root->stream;
	struct peer *peer = switch_to(root);
	struct message message = {.kind = MESSAGE_RECORD,
				  .record = {.stamp = {STREAM, stream->applied + 1},
					     .previous = stream->applied,
					     .change = {.kind = CHANGE_WRITE,
							.file = FILE_ID,
							.data = buffer_slice(file->harness->update)}}};
	usec when;

	(void)from;
	if (!window_has_room(&stream->window, &stream->log, stream->tree.place.limit, FILE_ID, 0)) {
		stream->window.refused = true;
		file->refused++;
		return;
	}
	struct buffer *encoded = message_encode(&message);

	memcpy(&when, made->data, sizeof(when));
	file->timeline.count = (uint32_t)stream->applied; /* Any later updates were lost with a root. */
	timeline_make(&file->timeline, when);
	log_append(&stream->log, &message.record, encoded, peer->env.now);
	buffer_unref(encoded);
	apply(peer, root);
	window_admit(&stream->window, &stream->log);
	run_replica(root);
}

static void send_to_root(void *context, peer_id unused, peer_id writer, struct buffer *made)
{
	struct tree_file *file = context;
	struct tree_harness *harness = file->harness;
	const struct net_peer *root = &harness->net->peers[file->config.root];
	struct delivery delivery = {
		.from = writer, .to = file->config.root, .on_arrival = order_update, .context = file};

	(void)unused;
	harness->messages[MESSAGE_REQUEST] += delivery.to != writer;
	if (root->dead) {
		delivery.to = writer;
		delivery.not_before = root->missed_at;
		delivery.on_arrival = send_to_root;
	}
	delivery.size = delivery.to != writer ? harness->update_size : 0;
	net_model_send(harness->net, delivery, buffer_ref(made));
}

void tree_harness_update(struct tree_file *file, peer_id writer)
{
	struct buffer *made = buffer_of(slice_of(&file->harness->net->clock.now, sizeof(usec)));

	send_to_root(file, writer, writer, made);
	buffer_unref(made);
}

static bool is_alive(const struct tree_replica *replica)
{
	return !replica->file->harness->net->peers[replica->self].dead;
}

static bool replace_root(struct tree_file *file)
{
	const struct tree_replica *successor = NULL;

	for (uint32_t i = 0; i < file->replicas.count; i++) {
		const struct tree_replica *replica = file->replicas.items[i];

		if (is_alive(replica) &&
		    (!successor || replica->stream->applied > successor->stream->applied))
			successor = replica;
	}
	if (successor)
		set_root(file, successor->self);
	return successor;
}

static void repair_tree(struct tree_file *file)
{
	bool new_epoch = net_model_missed(file->harness->net, file->config.root) && replace_root(file);

	for (uint32_t i = 0; i < file->replicas.count; i++) {
		struct tree_replica *replica = file->replicas.items[i];

		if (!is_alive(replica))
			continue;
		switch_to(replica);
		if (new_epoch)
			enter_epoch(replica);
		replica->next_tick = file->harness->measures_load ? replica->next_tick : 0;
		run_replica(replica);
	}
}

void tree_harness_handle_failures(struct tree_harness *harness)
{
	for (peer_id peer = 1; peer <= harness->view.member_count; peer++) {
		if (!net_model_missed(harness->net, peer) ||
		    view_member(&harness->view, peer)->state == MEMBER_DOWN)
			continue;
		view_member(&harness->view, peer)->state = MEMBER_DOWN;
		*contact_of(&harness->peer.contacts, peer) =
			(struct contact){.id = peer, .reach = REACH_TRIED, .active = true};
		for (uint32_t i = 0; i < harness->file_count; i++)
			harness->files[i].lost_replica |= replica_of(&harness->files[i], peer) != NULL;
	}
	for (struct tree_file *file = harness->files; file < harness->files + harness->file_count; file++) {
		if (file->lost_replica)
			repair_tree(file);
		file->lost_replica = false;
	}
}

static void receive_ping(void *context, peer_id from, peer_id to, struct buffer *riders)
{
	struct tree_replica *replica = replica_of(context, to);

	if (dispatch_riders(switch_to(replica), from, buffer_slice(riders)) != 0)
		abort();
	run_replica(replica);
}

static void send_ping(struct tree_replica *replica, peer_id to)
{
	struct wire riders = wire_writer();

	switch_to(replica);
	riders_compose(replica->stream, to, &riders);
	replica->file->harness->messages[MESSAGE_HEARTBEAT]++;
	net_model_send(replica->file->harness->net,
		       (struct delivery){.from = replica->self,
					 .to = to,
					 .on_arrival = receive_ping,
					 .context = replica->file},
		       wire_finish(&riders));
}

void tree_harness_ping(struct tree_harness *harness, bool upwards)
{
	for (struct tree_file *file = harness->files; file < harness->files + harness->file_count; file++) {
		for (uint32_t i = 0; i < file->replicas.count; i++) {
			struct tree_replica *replica = file->replicas.items[i];
			const struct tree *tree = &replica->stream->tree;

			if (is_alive(replica) && upwards && tree->parent)
				send_ping(replica, tree->parent);
			for (uint32_t at = 0; at < tree->child_count && is_alive(replica) && !upwards; at++)
				send_ping(replica, tree->children[at].peer);
		}
	}
}

const struct stream *tree_harness_stream(const struct tree_file *file, peer_id peer)
{
	const struct tree_replica *replica = replica_of(file, peer);

	return replica ? replica->stream : NULL;
}

const struct tree *tree_harness_tree(const struct tree_file *file)
{
	return &tree_harness_stream(file, file->config.root)->tree;
}

bool tree_harness_is_bounded(const struct tree_replica *replica)
{
	for (uint32_t depth = 0; depth < DEPTH_MAX && replica->stream->tree.parent; depth++) {
		const struct tree_replica *parent = replica_of(replica->file, replica->stream->tree.parent);
		const struct child *child = tree_child(&parent->stream->tree, replica->self);

		if (!child || !child->bounded)
			return false;
		replica = parent;
	}
	return replica->stream->root_state;
}

uint64_t tree_harness_messages(const struct tree_harness *harness)
{
	uint64_t sum = 0;

	EACH (uint64_t, count, harness->messages)
		sum += *count;
	return sum;
}

#include "sim/experiments/grove.h"

#include "core/peer/dispatch.h"
#include "core/peer/peer_state.h"
#include "core/peer/wiring.h"
#include "core/stream/feed.h"
#include "core/stream/lifecycle.h"
#include "core/stream/tree_join.h"

#include <stdlib.h>
#include <string.h>

#define STREAM 1
#define FILE_ID 2
#define SESSION 1
#define MAX_LAG 60
#define MEMORY (128 * MIB)
#define ALWAYS_HEARD (NEVER / 2)

static struct grove *grove_of(struct world *world)
{
	return CONTAINER_OF(world, struct grove, world);
}

static struct twig *twig_of(const struct grove_file *file, peer_id peer)
{
	return roster_find(&file->twigs, peer);
}

static void set_round_trip(struct grove *grove, peer_id other)
{
	struct contact *contact = contact_of(&grove->peer.contacts, other);

	contact->round_trip = contact->least_round_trip =
		2 * fabric_latency(grove->fabric, grove->peer.env.self, other);
}

static struct peer *play(struct twig *twig)
{
	struct grove *grove = twig->file->grove;
	struct peer *peer = &grove->peer;
	const struct tree *tree = &twig->stream->tree;

	grove->playing = twig;
	peer->env.self = twig->self;
	peer->streams.all = &twig->stream;
	peer->env.now = grove->fabric->clock.now;
	peer->streams.weak_until = twig->weak_until;
	peer->env.wake = NEVER;
	for (uint32_t i = 0; i < tree->child_count && grove->gauging; i++)
		set_round_trip(grove, tree->children[i].peer);
	return peer;
}

static void restart_at(struct stream *stream, position at)
{
	stream->applied = at;
	log_reset(&stream->log, at);
	stream->next = stream->next_to_strip = 0;
	window_reset(&stream->window, &stream->log);
}

static void apply(struct peer *peer, struct twig *twig)
{
	struct stream *stream = twig->stream;
	position had = stream->applied;

	if (stream->gap_at) {
		restart_at(stream, GREATER(twig_of(twig->file, stream->gap_at)->stream->applied, had));
		for (uint32_t i = 0; i < stream->tree.child_count; i++)
			stream->tree.children[i].paced = stream->tree.children[i].throttling = false;
		tree_rewind(stream);
	}
	stream->applied = stream_received(stream);
	stream->next = stream->log.end;
	timeline_reach(&twig->file->timeline, had, stream->applied, peer->env.now);
}

static void suggest_ancestor(struct peer *peer, struct tree *tree)
{
	for (uint32_t i = 0; i < tree->place.depth && !tree->migration.preferred_parent; i++)
		if (contacts_hear(&peer->contacts, tree->place.ancestors[i]))
			tree->migration.preferred_parent = tree->place.ancestors[i];
}

static void ring_alarm(void *context, uint64_t when);

static void set_alarm(struct twig *twig, usec when)
{
	if (when >= twig->alarm)
		return;
	twig->alarm = when;
	clock_schedule(&twig->file->grove->fabric->clock, when, ring_alarm, twig, (uint64_t)when);
}

/* As peer_run() does. */
static void run(struct twig *twig)
{
	struct grove *grove = twig->file->grove;
	struct peer *peer = &grove->peer;
	struct stream *stream = twig->stream;
	struct tree *tree = &stream->tree;
	uint64_t progress;

	if (peer->env.now >= twig->next_tick) {
		bool orphaned = tree->parent && !contacts_hear(&peer->contacts, tree->parent);

		twig->next_tick = peer->env.now + TICK;
		tree_tick(stream);
		if (orphaned && grove->via_ancestor)
			suggest_ancestor(peer, tree);
		if (grove->gauging) {
			stream_review_load(stream);
			feed_tick(stream);
		}
		stream_trim_log(stream);
	}
	do {
		progress = peer->env.progress;
		apply(peer, twig);
		tree_run(stream);
		feed_run(stream);
	} while (progress != peer->env.progress);
	twig->weak_until = peer->streams.weak_until;
	if (grove->gauging || tree->review_due || (!stream->root_state && !tree->parent) ||
	    tree_count_staying(tree) < tree->child_count)
		env_wake(&peer->env, twig->next_tick);
	set_alarm(twig, peer->env.wake);
}

static void ring_alarm(void *context, uint64_t when)
{
	struct twig *twig = context;

	if ((usec)when != twig->alarm || twig->file->grove->fabric->hosts[twig->self].dead)
		return;
	twig->alarm = NEVER;
	play(twig);
	run(twig);
}

static void receive(void *context, peer_id from, peer_id to, struct buffer *message)
{
	struct twig *twig = twig_of(context, to);

	if (!twig)
		return;
	const struct grove *grove = twig->file->grove;

	if (dispatch_message(play(twig), from, message, true) != 0)
		abort();
	if (grove->turn)
		set_alarm(twig, grove->peer.env.now + grove->turn);
	else
		run(twig);
}

static void send(struct world *world, peer_id to, enum lane lane, struct buffer *message)
{
	struct grove *grove = grove_of(world);
	struct wire wire = wire_reader(buffer_slice(message));
	uint32_t kind;

	wire_bounded(&wire, &kind, MESSAGE_KINDS - 1);
	grove->messages[kind]++;
	grove->record_bytes += kind == MESSAGE_RECORD ? message->size : 0;
	fabric_send(grove->fabric,
		    (struct trip){.from = grove->peer.env.self,
				  .to = to,
				  .size = lane == LANE_CONTROL ? 0 : message->size,
				  .arrive = receive,
				  .context = grove->playing->file},
		    buffer_ref(message));
}

static size_t backlog(struct world *world, peer_id to, enum lane lane)
{
	(void)world, (void)to, (void)lane;
	return 0;
}

static uint64_t roll(struct world *world)
{
	return random_next(&grove_of(world)->fabric->clock.random);
}

static void ignore_line(struct world *world, enum severity severity, const char *line)
{
	(void)world, (void)severity, (void)line;
}

void grove_open(struct grove *grove, uint32_t file_count)
{
	uint32_t count = grove->fabric->terrain.hosts;

	grove->file_count = file_count;
	grove->files = allocate(file_count * sizeof(*grove->files));
	for (uint32_t i = 0; i < file_count; i++)
		grove->files[i] = (struct grove_file){
			.grove = grove, .config = {.policy = grove->policy, .root_session = SESSION}};
	grove->world = (struct world){.random = roll, .send = send, .backlog = backlog, .log = ignore_line};
	grove->view = (struct view){.volume.max_lag = MAX_LAG,
				    .member_count = count,
				    .stream_count = 1,
				    .members = allocate(count * sizeof(struct member))};
	grove->peer.env = (struct env){.world = &grove->world,
				       .role = role_capabilities(ROLE_MIRROR),
				       .view = &grove->view,
				       .memory = MEMORY};
	wiring_connect(&grove->peer);
	routes_follow_view(&grove->peer.routes);
	grove->peer.streams.count = 1;
	grove->peer.session.id = SESSION;
	grove->peer.contacts.count = count;
	grove->peer.contacts.all = allocate(count * sizeof(struct contact));
	for (uint32_t i = 0; i < count; i++) {
		grove->view.members[i] =
			(struct member){.profile.role = ROLE_MIRROR, .state = MEMBER_UP, .session = SESSION};
		grove->peer.routes.all[i].link = LINK_USED;
		grove->peer.contacts.all[i] = (struct contact){.linked = true,
							       .fast = true,
							       .heard = ALWAYS_HEARD,
							       .round_trip = grove->fabric->terrain.nearest +
									     grove->fabric->terrain.farthest};
	}
	grove->update = buffer_new(grove->update_size);
	memset(grove->update->data, 0, grove->update_size);
}

void grove_close(struct grove *grove)
{
	for (struct grove_file *file = grove->files; file < grove->files + grove->file_count; file++) {
		for (uint32_t i = 0; i < file->twigs.count; i++)
			stream_close(((struct twig *)file->twigs.items[i])->stream);
		roster_clear(&file->twigs);
		timeline_clear(&file->timeline);
	}
	free(grove->files);
	free(grove->view.members);
	free(grove->peer.contacts.all);
	routes_close(&grove->peer.routes);
	buffer_unref(grove->update);
}

static void enter_epoch(struct twig *twig)
{
	struct stream *stream = twig->stream;

	stream->epoch = stream->config->epoch;
	play(twig);
	tree_reset(stream);
	if (twig->self == stream->config->root) {
		stream->root_state = allocate(sizeof(*stream->root_state));
		stream->root_state->active = true;
	}
}

static void crown(struct grove_file *file, peer_id root)
{
	file->config.home = file->config.root = root;
	file->config.epoch++;
}

void grove_plant(struct grove_file *file, peer_id peer, peer_id supplier, bool at_supplier)
{
	struct twig *twig = allocate(sizeof(*twig));

	*twig = (struct twig){.file = file,
			      .self = peer,
			      .stream = stream_new(&file->grove->peer.streams, STREAM),
			      .alarm = NEVER};

	twig->stream->whole = true; /* Or its records would come without their data. */
	twig->stream->config = &file->config;
	if (file->twigs.count == 0)
		crown(file, peer);
	else
		restart_at(twig->stream, twig_of(file, supplier)->stream->applied);
	roster_add(&file->twigs, peer, twig);
	enter_epoch(twig);
	twig->stream->tree.migration.preferred_parent = at_supplier ? supplier : 0;
	run(twig);
}

/* As stream_order() does, after the check of ordering.c. */
static void order(void *context, peer_id from, peer_id to, struct buffer *made)
{
	struct grove_file *file = context;
	struct twig *root = twig_of(file, to);
	struct stream *stream = root->stream;
	struct peer *peer = play(root);
	struct message message = {.kind = MESSAGE_RECORD,
				  .record = {.stamp = {STREAM, stream->applied + 1},
					     .previous = stream->applied,
					     .change = {.kind = CHANGE_WRITE,
							.file = FILE_ID,
							.data = buffer_slice(file->grove->update)}}};
	usec when;

	(void)from;
	if (!window_has_room(&stream->window, &stream->log, stream->tree.place.limit, FILE_ID, 0)) {
		stream->window.refused = true;
		file->refused++;
		return;
	}
	struct buffer *encoded = message_encode(&message);

	memcpy(&when, made->data, sizeof(when));
	file->timeline.count = (uint32_t)stream->applied; /* Any beyond were lost with a root. */
	timeline_make(&file->timeline, when);
	log_append(&stream->log, &message.record, encoded, peer->env.now);
	buffer_unref(encoded);
	apply(peer, root);
	window_admit(&stream->window, &stream->log);
	run(root);
}

static void request(void *context, peer_id unused, peer_id writer, struct buffer *made)
{
	struct grove_file *file = context;
	struct grove *grove = file->grove;
	const struct host *root = &grove->fabric->hosts[file->config.root];
	struct trip trip = {.from = writer, .to = file->config.root, .arrive = order, .context = file};

	(void)unused;
	grove->messages[MESSAGE_REQUEST] += trip.to != writer;
	if (root->dead) {
		trip.to = writer;
		trip.after = root->missed_at;
		trip.arrive = request;
	}
	trip.size = trip.to != writer ? grove->update_size : 0;
	fabric_send(grove->fabric, trip, buffer_ref(made));
}

void grove_update(struct grove_file *file, peer_id writer)
{
	struct buffer *made = buffer_of(slice_of(&file->grove->fabric->clock.now, sizeof(usec)));

	request(file, writer, writer, made);
	buffer_unref(made);
}

static bool is_alive(const struct twig *twig)
{
	return !twig->file->grove->fabric->hosts[twig->self].dead;
}

static bool replace_root(struct grove_file *file)
{
	const struct twig *heir = NULL;

	for (uint32_t i = 0; i < file->twigs.count; i++) {
		const struct twig *twig = file->twigs.items[i];

		if (is_alive(twig) && (!heir || twig->stream->applied > heir->stream->applied))
			heir = twig;
	}
	if (heir)
		crown(file, heir->self);
	return heir;
}

static void shake(struct grove_file *file)
{
	bool new_epoch = fabric_missed(file->grove->fabric, file->config.root) && replace_root(file);

	for (uint32_t i = 0; i < file->twigs.count; i++) {
		struct twig *twig = file->twigs.items[i];

		if (!is_alive(twig))
			continue;
		play(twig);
		if (new_epoch)
			enter_epoch(twig);
		twig->next_tick = file->grove->gauging ? twig->next_tick : 0;
		run(twig);
	}
}

void grove_mourn(struct grove *grove)
{
	for (peer_id peer = 1; peer <= grove->view.member_count; peer++) {
		if (!fabric_missed(grove->fabric, peer) ||
		    view_member(&grove->view, peer)->state == MEMBER_DOWN)
			continue;
		view_member(&grove->view, peer)->state = MEMBER_DOWN;
		*contact_of(&grove->peer.contacts, peer) = (struct contact){0};
		grove->peer.routes.all[peer - 1] = (struct route){0};
		for (uint32_t i = 0; i < grove->file_count; i++)
			grove->files[i].shaken |= twig_of(&grove->files[i], peer) != NULL;
	}
	for (struct grove_file *file = grove->files; file < grove->files + grove->file_count; file++) {
		if (file->shaken)
			shake(file);
		file->shaken = false;
	}
}

const struct stream *grove_stream(const struct grove_file *file, peer_id peer)
{
	const struct twig *twig = twig_of(file, peer);

	return twig ? twig->stream : NULL;
}

const struct tree *grove_tree(const struct grove_file *file)
{
	return &grove_stream(file, file->config.root)->tree;
}

bool grove_bounds(const struct twig *twig)
{
	for (uint32_t depth = 0; depth < DEPTH_MAX && twig->stream->tree.parent; depth++) {
		const struct twig *parent = twig_of(twig->file, twig->stream->tree.parent);
		const struct child *edge = tree_child(&parent->stream->tree, twig->self);

		if (!edge || !edge->bounded)
			return false;
		twig = parent;
	}
	return twig->stream->root_state;
}

uint64_t grove_messages(const struct grove *grove)
{
	uint64_t sum = 0;

	EACH (uint64_t, count, grove->messages)
		sum += *count;
	return sum;
}

/* Implements the path harness: the peers' caches, the searches, and the steps that are due in each cycle. */
#include "sim/experiments/path_harness.h"

#include <stdlib.h>
#include <string.h>

#define DEGREE 32
#define CHECK_EVERY 4
#define MASTERS_SHARE 5 /* One peer in this many may be the master of items. */

enum item_state { ITEM_ABSENT, ITEM_PATH_CACHED, ITEM_DATA_CACHED, ITEM_ORIGINAL };

struct copy {
	peer_id parent;    /* 0 once the parent has forgotten the item. */
	uint32_t children; /* A bit for each neighbour. */
	uint32_t version, distance;
};

struct original {
	peer_id master;
	struct copy copy;
};

struct item_cache {
	struct eviction_queue queue;
	struct path_harness *harness;
};

struct peer_caches {
	struct item_cache data, paths;
};

struct step {
	enum { STEP_RETURN, STEP_ANSWER, STEP_UPDATE } kind;
	peer_id peer, parent, child;
	uint32_t item, version, distance;
	uint32_t number; /* The hops of an answer, or the cycle in which an update was made. */
};

struct cycle_steps {
	uint32_t count, room;
	struct step *steps;
};

struct walker_slot {
	struct walker walker;
	peer_id from, to; /* `to` is 0 once the walker has stopped. */
	uint32_t returned;
};

/* The one search that is under way. Its `walk` stands for each peer in turn. */
struct active_search {
	struct walk walk;
	struct path_harness *harness;
	struct walker_slot slots[PATH_WALKERS], *moving;
	uint32_t count, hops_before;
	struct step *last;
	bool found;
};

static enum item_state state_of(const struct path_harness *harness, peer_id peer, uint64_t item)
{
	size_t at = item * harness->peers + peer - 1;

	return harness->item_states[at / 4] >> at % 4 * 2 & 3;
}

static void set_state(struct path_harness *harness, peer_id peer, uint64_t item, enum item_state state)
{
	size_t at = item * harness->peers + peer - 1;

	harness->item_states[at / 4] ^= (uint8_t)((state ^ state_of(harness, peer, item)) << at % 4 * 2);
}

/* Where a peer keeps an item. An original has a copy, but is in no eviction queue. */
struct item_location {
	struct copy *copy;
	struct eviction_queue *queue;
	struct eviction_item *item;
};

static struct item_location location_of(const struct path_harness *harness, peer_id peer, uint64_t item)
{
	enum item_state state = state_of(harness, peer, item);
	struct peer_caches *caches = &harness->caches[peer];
	struct item_location location = {.queue = state == ITEM_DATA_CACHED ? &caches->data.queue
									    : &caches->paths.queue};

	if (state == ITEM_ABSENT || state == ITEM_ORIGINAL)
		return (struct item_location){.copy = state == ITEM_ABSENT ? NULL
									   : &harness->originals[item].copy};
	location.item = eviction_queue_find(location.queue, item);
	location.copy = location.item->detail;
	return location;
}

static void note_links(struct item_location location)
{
	if (location.item)
		eviction_queue_link(location.queue, location.item, !location.copy->parent,
				    location.copy->children);
}

static void note_use(struct item_location location)
{
	if (location.item)
		eviction_queue_use(location.queue, location.item);
}

static uint32_t bit_of(const struct path_harness *harness, peer_id peer, peer_id neighbour)
{
	return 1U << overlay_slot(&harness->overlay[peer], neighbour);
}

/* Drop an item from a peer's path cache. The peer tells its parent and its children, or they could not know
 * that they have become a sink or a root. */
static void forget(struct path_harness *harness, peer_id peer, struct eviction_item *item)
{
	const struct copy *copy = item->detail;
	struct item_location above =
		copy->parent ? location_of(harness, copy->parent, item->key) : (struct item_location){0};

	if (above.copy) {
		above.copy->children &= ~bit_of(harness, copy->parent, peer);
		note_links(above);
	}
	for (uint32_t children = copy->children; children; children &= children - 1) {
		struct item_location below = location_of(
			harness, harness->overlay[peer].peers[__builtin_ctz(children)], item->key);

		if (below.copy && below.copy->parent == peer) {
			below.copy->parent = 0;
			note_links(below);
		}
	}
	set_state(harness, peer, item->key, ITEM_ABSENT);
	eviction_queue_remove(&harness->caches[peer].paths.queue, item);
}

static struct item_location cache_data(struct path_harness *harness, peer_id peer, uint32_t key)
{
	struct eviction_queue *data = &harness->caches[peer].data.queue,
			      *paths = &harness->caches[peer].paths.queue;
	struct eviction_item *victim = eviction_queue_victim(data, 1),
			     *item = location_of(harness, peer, key).item;

	if (item)
		eviction_queue_move(paths, item, data, 1);
	else
		(item = eviction_queue_put(data, key, 1))->detail = allocate(sizeof(struct copy));
	set_state(harness, peer, key, ITEM_DATA_CACHED);
	if (victim) {
		struct eviction_item *forgotten = eviction_queue_victim(paths, 1);

		if (forgotten)
			forget(harness, peer, forgotten);
		eviction_queue_move(data, victim, paths, 1);
		set_state(harness, peer, victim->key, ITEM_PATH_CACHED);
	}
	return (struct item_location){item->detail, data, item};
}

static struct step *schedule_step(struct path_harness *harness, uint32_t cycles, struct step step)
{
	struct cycle_steps *due = &harness->schedule[(harness->cycle + cycles) % PATH_CYCLES_AHEAD];

	if (due->count == due->room) {
		due->room = 2 * due->room + 1;
		due->steps = reallocate(due->steps, due->room, sizeof(step));
	}
	due->steps[due->count] = step;
	return &due->steps[due->count++];
}

static void count_read(struct path_harness *harness, uint32_t item, uint32_t version, uint32_t hops)
{
	struct path_counts *counts = &harness->counts;
	uint32_t behind = harness->originals[item].copy.version - version;

	counts->reads++;
	counts->fresh += behind == 0;
	counts->within_one += behind <= 1;
	counts->local += hops == 0;
	counts->hops[LESSER(hops, HOPS_COUNTED - 1)]++;
}

static void handle_return(struct path_harness *harness, const struct step *step)
{
	bool held = state_of(harness, step->peer, step->item) >= ITEM_DATA_CACHED;
	struct item_location location = held || !step->parent ? location_of(harness, step->peer, step->item)
							      : cache_data(harness, step->peer, step->item);
	struct copy *copy = location.copy;

	if (step->kind == STEP_ANSWER)
		count_read(harness, step->item, step->version, step->number);
	if (!copy)
		return;
	if (step->parent && location.item) {
		copy->version = held ? GREATER(copy->version, step->version) : step->version;
		if (!copy->parent || step->distance < copy->distance) {
			copy->parent = step->parent;
			copy->distance = step->distance;
		}
	}
	if (step->child)
		copy->children |= bit_of(harness, step->peer, step->child);
	note_links(location);
	note_use(location);
}

static void push_to_children(struct path_harness *harness, const struct copy *copy, struct step step)
{
	const struct neighbourhood *around = &harness->overlay[step.peer];

	for (uint32_t children = copy->children; children; children &= children - 1) {
		step.peer = around->peers[__builtin_ctz(children)];
		schedule_step(harness, 1, step);
		harness->counts.messages++;
	}
}

static void handle_update(struct path_harness *harness, const struct step *step)
{
	struct item_location location = location_of(harness, step->peer, step->item);

	if (!location.copy || location.copy->version >= step->version)
		return;
	location.copy->version = step->version;
	note_use(location);
	if (state_of(harness, step->peer, step->item) == ITEM_DATA_CACHED) {
		harness->counts.refreshed++;
		harness->counts.refresh_cycles += harness->cycle - step->number;
	}
	push_to_children(harness, location.copy, *step);
}

void path_harness_update(struct path_harness *harness, uint32_t item)
{
	struct original *original = &harness->originals[item];

	push_to_children(harness, &original->copy,
			 (struct step){.kind = STEP_UPDATE,
				       .peer = original->master,
				       .item = item,
				       .version = ++original->copy.version,
				       .number = harness->cycle});
}

void path_harness_cycle(struct path_harness *harness)
{
	struct cycle_steps *due = &harness->schedule[harness->cycle % PATH_CYCLES_AHEAD];

	for (uint32_t i = 0; i < due->count; i++)
		(due->steps[i].kind == STEP_UPDATE ? handle_update : handle_return)(harness, &due->steps[i]);
	free(due->steps);
	*due = (struct cycle_steps){0};
	harness->cycle++;
}

static struct active_search *search_of(struct walk *walk)
{
	return CONTAINER_OF(walk, struct active_search, walk);
}

static struct local_copy look(struct walk *walk, uint64_t key)
{
	const struct path_harness *harness = search_of(walk)->harness;
	struct item_location location = location_of(harness, walk->self, key);

	if (!location.copy)
		return (struct local_copy){0};
	if (state_of(harness, walk->self, key) == ITEM_PATH_CACHED) {
		note_use(location);
		return (struct local_copy){.parent = location.copy->parent};
	}
	return (struct local_copy){
		.held = true, .distance = location.copy->distance, .version = location.copy->version};
}

static peer_id neighbour(struct walk *walk, peer_id except)
{
	struct path_harness *harness = search_of(walk)->harness;
	const struct neighbourhood *around = &harness->overlay[walk->self];
	peer_id next;

	do
		next = around->peers[(uint32_t)random_next(&harness->random) % around->count];
	while (next == except);
	return next;
}

static void send(struct walk *walk, peer_id to, const struct walker *walker)
{
	struct active_search *search = search_of(walk);
	struct walker_slot *slot = search->moving;

	if (!slot) {
		slot = &search->slots[search->count++];
		memcpy(&slot->walker, walker,
		       offsetof(struct walker, path) + walker->length * sizeof(peer_id));
		slot->returned = 0;
	}
	slot->from = walk->self;
	slot->to = to;
	search->harness->counts.messages++;
}

static void passed(struct walk *walk, const struct walker *walker, peer_id parent, peer_id child)
{
	struct active_search *search = search_of(walk);

	search->last = schedule_step(search->harness, search->moving->returned++,
				     (struct step){STEP_RETURN, walk->self, parent, child,
						   (uint32_t)walker->key, (uint32_t)walker->version,
						   walker->distance, search->hops_before + walker->hops});
}

static void ended(struct walk *walk, uint64_t key, const struct walker *walker)
{
	struct active_search *search = search_of(walk);

	(void)key;
	search->found = walker;
	if (walker)
		search->last->kind = STEP_ANSWER;
}

static void run_search(struct active_search *search, peer_id reader, uint32_t item)
{
	struct walk *walk = &search->walk;

	search->count = 0;
	search->moving = NULL;
	walk->self = reader;
	if (walk_start(walk, item, NEVER) != 0)
		abort();
	for (bool moved = true; moved;) {
		moved = false;
		for (struct walker_slot *slot = search->slots; slot < search->slots + search->count; slot++) {
			if (!slot->to)
				continue;
			moved = true;
			search->moving = slot;
			walk->self = slot->to;
			slot->to = 0;
			walk_receive(walk, slot->from, &slot->walker);
		}
	}
}

/* The paper's walkers have no bound on their hops, so a search that reaches ours starts again. */
void path_harness_read(struct path_harness *harness, peer_id reader, uint32_t item)
{
	struct active_search *search = harness->search;
	struct item_location location = location_of(harness, reader, item);

	if (location.copy && state_of(harness, reader, item) >= ITEM_DATA_CACHED) {
		note_use(location);
		count_read(harness, item, location.copy->version, 0);
		return;
	}
	search->found = false;
	for (search->hops_before = 0; !search->found; search->hops_before += WALK_HOPS_MAX)
		run_search(search, reader, item);
}

uint32_t path_harness_median_hops(const struct path_harness *harness)
{
	uint32_t hops = 0;

	for (uint64_t seen = harness->counts.hops[0]; 2 * seen < harness->counts.reads;)
		seen += harness->counts.hops[++hops];
	return hops;
}

static uint64_t draw_random(struct eviction_queue *queue)
{
	return random_next(&CONTAINER_OF(queue, struct item_cache, queue)->harness->random);
}

static void free_copy(struct eviction_queue *queue, struct eviction_item *item)
{
	(void)queue;
	free(item->detail);
}

static struct item_cache new_cache(struct path_harness *harness, enum eviction_policy policy, uint32_t slots)
{
	return (struct item_cache){
		{.policy = policy, .capacity = slots, .random = draw_random, .removed = free_copy}, harness};
}

void path_harness_open(struct path_harness *harness)
{
	harness->overlay = overlay_draw(&harness->random, harness->peers, DEGREE);
	harness->caches = allocate((harness->peers + 1) * sizeof(*harness->caches));
	harness->originals = allocate(harness->items * sizeof(*harness->originals));
	harness->item_states = allocate((size_t)harness->items * harness->peers / 4 + 1);
	harness->schedule = allocate(PATH_CYCLES_AHEAD * sizeof(*harness->schedule));
	harness->search = allocate(sizeof(*harness->search));
	harness->search->harness = harness;
	harness->search->walk = (struct walk){.walkers = PATH_WALKERS,
					      .hops_most = WALK_HOPS_MAX,
					      .check_every = CHECK_EVERY,
					      .look = look,
					      .neighbour = neighbour,
					      .send = send,
					      .passed = passed,
					      .ended = ended};
	for (peer_id peer = 1; peer <= harness->peers; peer++)
		harness->caches[peer] =
			(struct peer_caches){new_cache(harness, harness->data_policy, harness->data_slots),
					     new_cache(harness, harness->path_policy, harness->path_slots)};
	for (uint32_t item = 0; item < harness->items; item++) {
		harness->originals[item].master =
			(peer_id)random_between(&harness->random, 1, harness->peers / MASTERS_SHARE);
		set_state(harness, harness->originals[item].master, item, ITEM_ORIGINAL);
	}
}

void path_harness_close(struct path_harness *harness)
{
	for (peer_id peer = 1; peer <= harness->peers; peer++) {
		eviction_queue_clear(&harness->caches[peer].data.queue);
		eviction_queue_clear(&harness->caches[peer].paths.queue);
	}
	for (uint32_t i = 0; i < PATH_CYCLES_AHEAD; i++)
		free(harness->schedule[i].steps);
	free(harness->overlay);
	free(harness->caches);
	free(harness->originals);
	free(harness->item_states);
	free(harness->schedule);
	free(harness->search);
}

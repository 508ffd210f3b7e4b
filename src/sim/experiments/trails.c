#include "sim/experiments/trails.h"

#include <stdlib.h>
#include <string.h>

#define DEGREE 32
#define CHECK_EVERY 4
#define MASTERS_SHARE 5 /* One peer in so many. */

enum keeping { KEPT_NOT, KEPT_PATH, KEPT_DATA, KEPT_ORIGINAL };

struct copy {
	peer_id parent;    /* 0 once that has forgotten the item. */
	uint32_t children; /* A bit for each neighbour. */
	uint32_t version, distance;
};

struct original {
	peer_id master;
	struct copy copy;
};

struct cache {
	struct eviction_queue queue;
	struct trails *trails;
};

struct caches {
	struct cache data, paths;
};

struct step {
	enum { STEP_RETURN, STEP_ANSWER, STEP_UPDATE } kind;
	peer_id peer, parent, child;
	uint32_t item, version, distance;
	uint32_t number; /* The hops of an answer, or the cycle in which an update was made. */
};

struct agenda {
	uint32_t count, room;
	struct step *steps;
};

struct scout {
	struct walker walker;
	peer_id from, to; /* `to` is 0 once it has come to rest. */
	uint32_t returned;
};

/* The one search that is under way. Its `walk` plays each peer in turn. */
struct expedition {
	struct walk walk;
	struct trails *trails;
	struct scout scouts[TRAIL_WALKERS], *moving;
	uint32_t count, hops_before;
	struct step *last;
	bool found;
};

static enum keeping keeping_of(const struct trails *trails, peer_id peer, uint64_t item)
{
	size_t at = item * trails->peers + peer - 1;

	return trails->kept[at / 4] >> at % 4 * 2 & 3;
}

static void set_keeping(struct trails *trails, peer_id peer, uint64_t item, enum keeping keeping)
{
	size_t at = item * trails->peers + peer - 1;

	trails->kept[at / 4] ^= (uint8_t)((keeping ^ keeping_of(trails, peer, item)) << at % 4 * 2);
}

/* Where a peer keeps an item. An original has a copy and no shelf. */
struct spot {
	struct copy *copy;
	struct eviction_queue *queue;
	struct eviction_item *item;
};

static struct spot spot_of(const struct trails *trails, peer_id peer, uint64_t item)
{
	enum keeping keeping = keeping_of(trails, peer, item);
	struct caches *caches = &trails->caches[peer];
	struct spot spot = {.queue = keeping == KEPT_DATA ? &caches->data.queue : &caches->paths.queue};

	if (keeping == KEPT_NOT || keeping == KEPT_ORIGINAL)
		return (struct spot){.copy = keeping == KEPT_NOT ? NULL : &trails->originals[item].copy};
	spot.item = eviction_queue_find(spot.queue, item);
	spot.copy = spot.item->detail;
	return spot;
}

static void note_links(struct spot spot)
{
	if (spot.item)
		eviction_queue_link(spot.queue, spot.item, !spot.copy->parent, spot.copy->children);
}

static void note_use(struct spot spot)
{
	if (spot.item)
		eviction_queue_use(spot.queue, spot.item);
}

static uint32_t bit_of(const struct trails *trails, peer_id peer, peer_id neighbour)
{
	return 1U << overlay_slot(&trails->overlay[peer], neighbour);
}

/* It tells its parent and its children, or none would know itself for a sink or a root. */
static void forget(struct trails *trails, peer_id peer, struct eviction_item *item)
{
	const struct copy *copy = item->detail;
	struct spot above = copy->parent ? spot_of(trails, copy->parent, item->key) : (struct spot){0};

	if (above.copy) {
		above.copy->children &= ~bit_of(trails, copy->parent, peer);
		note_links(above);
	}
	for (uint32_t children = copy->children; children; children &= children - 1) {
		struct spot below =
			spot_of(trails, trails->overlay[peer].peers[__builtin_ctz(children)], item->key);

		if (below.copy && below.copy->parent == peer) {
			below.copy->parent = 0;
			note_links(below);
		}
	}
	set_keeping(trails, peer, item->key, KEPT_NOT);
	eviction_queue_remove(&trails->caches[peer].paths.queue, item);
}

static struct spot cache_data(struct trails *trails, peer_id peer, uint32_t key)
{
	struct eviction_queue *data = &trails->caches[peer].data.queue,
			      *paths = &trails->caches[peer].paths.queue;
	struct eviction_item *victim = eviction_queue_victim(data, 1),
			     *item = spot_of(trails, peer, key).item;

	if (item)
		eviction_queue_move(paths, item, data, 1);
	else
		(item = eviction_queue_put(data, key, 1))->detail = allocate(sizeof(struct copy));
	set_keeping(trails, peer, key, KEPT_DATA);
	if (victim) {
		struct eviction_item *forgotten = eviction_queue_victim(paths, 1);

		if (forgotten)
			forget(trails, peer, forgotten);
		eviction_queue_move(data, victim, paths, 1);
		set_keeping(trails, peer, victim->key, KEPT_PATH);
	}
	return (struct spot){item->detail, data, item};
}

static struct step *plan(struct trails *trails, uint32_t cycles, struct step step)
{
	struct agenda *agenda = &trails->agendas[(trails->cycle + cycles) % TRAIL_CYCLES];

	if (agenda->count == agenda->room) {
		agenda->room = 2 * agenda->room + 1;
		agenda->steps = reallocate(agenda->steps, agenda->room, sizeof(step));
	}
	agenda->steps[agenda->count] = step;
	return &agenda->steps[agenda->count++];
}

static void count_read(struct trails *trails, uint32_t item, uint32_t version, uint32_t hops)
{
	struct trail_tally *tally = &trails->tally;
	uint32_t behind = trails->originals[item].copy.version - version;

	tally->reads++;
	tally->fresh += behind == 0;
	tally->within_one += behind <= 1;
	tally->local += hops == 0;
	tally->hops[LESSER(hops, HOPS_COUNTED - 1)]++;
}

static void take_return(struct trails *trails, const struct step *step)
{
	bool held = keeping_of(trails, step->peer, step->item) >= KEPT_DATA;
	struct spot spot = held || !step->parent ? spot_of(trails, step->peer, step->item)
						 : cache_data(trails, step->peer, step->item);
	struct copy *copy = spot.copy;

	if (step->kind == STEP_ANSWER)
		count_read(trails, step->item, step->version, step->number);
	if (!copy)
		return;
	if (step->parent && spot.item) {
		copy->version = held ? GREATER(copy->version, step->version) : step->version;
		if (!copy->parent || step->distance < copy->distance) {
			copy->parent = step->parent;
			copy->distance = step->distance;
		}
	}
	if (step->child)
		copy->children |= bit_of(trails, step->peer, step->child);
	note_links(spot);
	note_use(spot);
}

static void push_on(struct trails *trails, const struct copy *copy, struct step step)
{
	const struct neighbourhood *around = &trails->overlay[step.peer];

	for (uint32_t children = copy->children; children; children &= children - 1) {
		step.peer = around->peers[__builtin_ctz(children)];
		plan(trails, 1, step);
		trails->tally.messages++;
	}
}

static void take_update(struct trails *trails, const struct step *step)
{
	struct spot spot = spot_of(trails, step->peer, step->item);

	if (!spot.copy || spot.copy->version >= step->version)
		return;
	spot.copy->version = step->version;
	note_use(spot);
	if (keeping_of(trails, step->peer, step->item) == KEPT_DATA) {
		trails->tally.refreshed++;
		trails->tally.refresh_cycles += trails->cycle - step->number;
	}
	push_on(trails, spot.copy, *step);
}

void trails_update(struct trails *trails, uint32_t item)
{
	struct original *original = &trails->originals[item];

	push_on(trails, &original->copy,
		(struct step){.kind = STEP_UPDATE,
			      .peer = original->master,
			      .item = item,
			      .version = ++original->copy.version,
			      .number = trails->cycle});
}

void trails_cycle(struct trails *trails)
{
	struct agenda *agenda = &trails->agendas[trails->cycle % TRAIL_CYCLES];

	for (uint32_t i = 0; i < agenda->count; i++)
		(agenda->steps[i].kind == STEP_UPDATE ? take_update : take_return)(trails, &agenda->steps[i]);
	free(agenda->steps);
	*agenda = (struct agenda){0};
	trails->cycle++;
}

static struct expedition *expedition_of(struct walk *walk)
{
	return CONTAINER_OF(walk, struct expedition, walk);
}

static struct glimpse look(struct walk *walk, uint64_t key)
{
	const struct trails *trails = expedition_of(walk)->trails;
	struct spot spot = spot_of(trails, walk->self, key);

	if (!spot.copy)
		return (struct glimpse){0};
	if (keeping_of(trails, walk->self, key) == KEPT_PATH) {
		note_use(spot);
		return (struct glimpse){.parent = spot.copy->parent};
	}
	return (struct glimpse){.held = true, .distance = spot.copy->distance, .version = spot.copy->version};
}

static peer_id neighbour(struct walk *walk, peer_id except)
{
	struct trails *trails = expedition_of(walk)->trails;
	const struct neighbourhood *around = &trails->overlay[walk->self];
	peer_id next;

	do
		next = around->peers[(uint32_t)random_next(&trails->random) % around->count];
	while (next == except);
	return next;
}

static void send(struct walk *walk, peer_id to, const struct walker *walker)
{
	struct expedition *expedition = expedition_of(walk);
	struct scout *scout = expedition->moving;

	if (!scout) {
		scout = &expedition->scouts[expedition->count++];
		memcpy(&scout->walker, walker,
		       offsetof(struct walker, path) + walker->length * sizeof(peer_id));
		scout->returned = 0;
	}
	scout->from = walk->self;
	scout->to = to;
	expedition->trails->tally.messages++;
}

static void passed(struct walk *walk, const struct walker *walker, peer_id parent, peer_id child)
{
	struct expedition *expedition = expedition_of(walk);

	expedition->last = plan(expedition->trails, expedition->moving->returned++,
				(struct step){STEP_RETURN, walk->self, parent, child, (uint32_t)walker->key,
					      (uint32_t)walker->version, walker->distance,
					      expedition->hops_before + walker->hops});
}

static void ended(struct walk *walk, uint64_t key, const struct walker *walker)
{
	struct expedition *expedition = expedition_of(walk);

	(void)key;
	expedition->found = walker;
	if (walker)
		expedition->last->kind = STEP_ANSWER;
}

static void search(struct expedition *expedition, peer_id reader, uint32_t item)
{
	struct walk *walk = &expedition->walk;

	expedition->count = 0;
	expedition->moving = NULL;
	walk->self = reader;
	if (walk_start(walk, item, NEVER) != 0)
		abort();
	for (bool moved = true; moved;) {
		moved = false;
		for (struct scout *scout = expedition->scouts; scout < expedition->scouts + expedition->count;
		     scout++) {
			if (!scout->to)
				continue;
			moved = true;
			expedition->moving = scout;
			walk->self = scout->to;
			scout->to = 0;
			walk_receive(walk, scout->from, &scout->walker);
		}
	}
}

/* The paper's walkers have no bound on their hops, so a search that reaches ours starts again. */
void trails_read(struct trails *trails, peer_id reader, uint32_t item)
{
	struct expedition *expedition = trails->expedition;
	struct spot spot = spot_of(trails, reader, item);

	if (spot.copy && keeping_of(trails, reader, item) >= KEPT_DATA) {
		note_use(spot);
		count_read(trails, item, spot.copy->version, 0);
		return;
	}
	expedition->found = false;
	for (expedition->hops_before = 0; !expedition->found; expedition->hops_before += WALK_HOPS_MAX)
		search(expedition, reader, item);
}

uint32_t trails_median_hops(const struct trails *trails)
{
	uint32_t hops = 0;

	for (uint64_t seen = trails->tally.hops[0]; 2 * seen < trails->tally.reads;)
		seen += trails->tally.hops[++hops];
	return hops;
}

static uint64_t roll(struct eviction_queue *queue)
{
	return random_next(&CONTAINER_OF(queue, struct cache, queue)->trails->random);
}

static void free_copy(struct eviction_queue *queue, struct eviction_item *item)
{
	(void)queue;
	free(item->detail);
}

static struct cache new_cache(struct trails *trails, enum eviction_policy policy, uint32_t slots)
{
	return (struct cache){{.policy = policy, .capacity = slots, .random = roll, .removed = free_copy},
			      trails};
}

void trails_open(struct trails *trails)
{
	trails->overlay = overlay_draw(&trails->random, trails->peers, DEGREE);
	trails->caches = allocate((trails->peers + 1) * sizeof(*trails->caches));
	trails->originals = allocate(trails->items * sizeof(*trails->originals));
	trails->kept = allocate((size_t)trails->items * trails->peers / 4 + 1);
	trails->agendas = allocate(TRAIL_CYCLES * sizeof(*trails->agendas));
	trails->expedition = allocate(sizeof(*trails->expedition));
	trails->expedition->trails = trails;
	trails->expedition->walk = (struct walk){.walkers = TRAIL_WALKERS,
						 .hops_most = WALK_HOPS_MAX,
						 .check_every = CHECK_EVERY,
						 .look = look,
						 .neighbour = neighbour,
						 .send = send,
						 .passed = passed,
						 .ended = ended};
	for (peer_id peer = 1; peer <= trails->peers; peer++)
		trails->caches[peer] =
			(struct caches){new_cache(trails, trails->data_policy, trails->data_slots),
					new_cache(trails, trails->path_policy, trails->path_slots)};
	for (uint32_t item = 0; item < trails->items; item++) {
		trails->originals[item].master =
			(peer_id)random_between(&trails->random, 1, trails->peers / MASTERS_SHARE);
		set_keeping(trails, trails->originals[item].master, item, KEPT_ORIGINAL);
	}
}

void trails_close(struct trails *trails)
{
	for (peer_id peer = 1; peer <= trails->peers; peer++) {
		eviction_queue_clear(&trails->caches[peer].data.queue);
		eviction_queue_clear(&trails->caches[peer].paths.queue);
	}
	for (uint32_t i = 0; i < TRAIL_CYCLES; i++)
		free(trails->agendas[i].steps);
	free(trails->overlay);
	free(trails->caches);
	free(trails->originals);
	free(trails->kept);
	free(trails->agendas);
	free(trails->expedition);
}

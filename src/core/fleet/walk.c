/* Implements the steps of a walker, and the searches at its origin. */
#include "core/fleet/walk.h"

#include <errno.h>

static struct search *search_of(struct walk *walk, uint64_t key)
{
	for (uint32_t i = 0; i < walk->search_count; i++)
		if (walk->searches[i].key == key)
			return &walk->searches[i];
	return NULL;
}

/* This peer's search that the walker belongs to, or NULL if that has ended or is another peer's. */
static struct search *search_awaiting(struct walk *walk, const struct walker *walker)
{
	struct search *search = walker->path[0] == walk->self ? search_of(walk, walker->key) : NULL;

	return search && search->number == walker->search ? search : NULL;
}

static void end_search(struct walk *walk, struct search *search, const struct walker *walker)
{
	uint64_t key = search->key;

	*search = walk->searches[--walk->search_count];
	walk->ended(walk, key, walker);
}

static void send_to(struct walk *walk, struct walker *walker, peer_id next)
{
	walker->state = WALKER_SEEKING;
	walker->hops++;
	walk->send(walk, next, walker);
}

int walk_start(struct walk *walk, uint64_t key, usec deadline)
{
	if (search_of(walk, key))
		return -EALREADY;
	if (walk->search_count == WALK_SEARCHES_MAX)
		return -EBUSY;
	struct search search = {.key = key, .number = ++walk->searches_started, .deadline = deadline};
	struct walker walker = {.search = search.number,
				.key = key,
				.hops_most = LESSER(walk->hops_most, WALK_HOPS_MAX),
				.check_every = walk->check_every,
				.length = 1,
				.path = {walk->self}};
	peer_id hint = walk->look(walk, key).parent, next = 0;

	/* Only one walker follows the hint, or all would go the same way. */
	for (; search.walkers < LESSER(walk->walkers, WALKERS_MAX); search.walkers++, hint = 0) {
		next = hint ? hint : walk->neighbour(walk, next);
		if (!next)
			break;
		walker.hops = 0;
		send_to(walk, &walker, next);
	}
	if (search.walkers == 0)
		return -ENETUNREACH;
	walk->searches[walk->search_count++] = search;
	return 0;
}

void walk_tick(struct walk *walk, usec now)
{
	for (uint32_t i = walk->search_count; i-- > 0;)
		if (now >= walk->searches[i].deadline)
			end_search(walk, &walk->searches[i], NULL);
}

static uint32_t index_of(const struct walker *walker, peer_id peer)
{
	uint32_t at = 0;

	while (at < walker->length && walker->path[at] != peer)
		at++;
	return at;
}

static void erase_loops(struct walker *walker)
{
	uint32_t walked = walker->length;

	walker->length = 0;
	for (uint32_t i = 0; i < walked; i++) {
		uint32_t at = index_of(walker, walker->path[i]);

		walker->path[at] = walker->path[i];
		walker->length = at + 1;
	}
}

/* Send a walker one hop back towards its origin. This peer must be the last on its path. */
static void return_one_hop(struct walk *walk, struct walker *walker, peer_id parent)
{
	peer_id child = --walker->length ? walker->path[walker->length - 1] : 0;
	struct search *search = child ? NULL : search_awaiting(walk, walker);

	walk->passed(walk, walker, parent, child);
	if (child)
		walk->send(walk, child, walker);
	else if (search)
		end_search(walk, search, walker);
}

static void receive_failure(struct walk *walk, const struct walker *walker)
{
	struct search *search = search_awaiting(walk, walker);

	if (search && --search->walkers == 0)
		end_search(walk, search, NULL);
}

/* Send a walker one hop along its path, leaving out the loops: towards its origin, or away from it. */
static void send_inwards(struct walk *walk, const struct walker *walker)
{
	uint32_t at = index_of(walker, walk->self);

	if (at > 0 && at < walker->length)
		walk->send(walk, walker->path[at - 1], walker);
}

static void send_outwards(struct walk *walk, const struct walker *walker)
{
	uint32_t after = walker->length;

	while (after > 0 && walker->path[after - 1] != walk->self)
		after--;
	if (after > 0 && after < walker->length)
		walk->send(walk, walker->path[after], walker);
}

static void give_up(struct walk *walk, struct walker *walker)
{
	walker->state = WALKER_FAILED;
	if (walker->path[0] == walk->self)
		receive_failure(walk, walker);
	else
		send_inwards(walk, walker);
}

/* Send a walker one hop further. Stale hints can form a cycle, so none is followed to a peer that it has
 * visited. */
static void forward(struct walk *walk, struct walker *walker, peer_id hint)
{
	peer_id next =
		hint && index_of(walker, hint) == walker->length
			? hint
			: walk->neighbour(walk, walker->length > 1 ? walker->path[walker->length - 2] : 0);

	if (next)
		send_to(walk, walker, next);
	else
		give_up(walk, walker);
}

/* Look for a copy here, and decide where the walker goes next. This peer must be the last on its path. */
static void visit(struct walk *walk, struct walker *walker, bool check)
{
	struct local_copy local_copy = walk->look(walk, walker->key);

	if (local_copy.held) {
		walker->state = WALKER_RETURNING;
		walker->holder = walk->self;
		walker->distance = local_copy.distance;
		walker->version = local_copy.version;
		erase_loops(walker);
		return_one_hop(walk, walker, 0);
	} else if (walker->hops >= walker->hops_most) {
		give_up(walk, walker);
	} else if (check && walker->path[0] != walk->self) {
		walker->state = WALKER_CHECKING;
		send_inwards(walk, walker);
	} else if (!check || search_awaiting(walk, walker)) {
		forward(walk, walker, local_copy.parent);
	}
}

void walk_receive(struct walk *walk, peer_id from, struct walker *walker)
{
	if (walker->length == 0 || walker->length > COUNT(walker->path) || walker->hops_most > WALK_HOPS_MAX)
		return;
	peer_id last = walker->path[walker->length - 1];

	if (walker->state == WALKER_SEEKING && walker->length < COUNT(walker->path)) {
		walker->path[walker->length++] = walk->self;
		visit(walk, walker, walker->check_every && walker->hops % walker->check_every == 0);
	} else if (walker->state == WALKER_CHECKING && search_awaiting(walk, walker)) {
		walker->state = WALKER_RESUMING;
		send_outwards(walk, walker);
	} else if (walker->state == WALKER_CHECKING) {
		send_inwards(walk, walker);
	} else if (walker->state == WALKER_RESUMING && last == walk->self) {
		visit(walk, walker, false);
	} else if (walker->state == WALKER_RESUMING) {
		send_outwards(walk, walker);
	} else if (walker->state == WALKER_RETURNING && last == walk->self) {
		walker->distance += walker->distance < UINT32_MAX;
		return_one_hop(walk, walker, from);
	} else if (walker->state == WALKER_FAILED) {
		give_up(walk, walker);
	}
}

void wire_walker(struct wire *wire, struct walker *walker)
{
	wire_bounded(wire, &walker->state, WALKER_STATES - 1);
	wire_u32(wire, &walker->search);
	wire_u64(wire, &walker->key);
	wire_bounded(wire, &walker->hops, WALK_HOPS_MAX);
	wire_bounded(wire, &walker->hops_most, WALK_HOPS_MAX);
	wire_u32(wire, &walker->check_every);
	wire_u32(wire, &walker->holder);
	wire_u32(wire, &walker->distance);
	wire_u64(wire, &walker->version);
	wire_bounded(wire, &walker->length, COUNT(walker->path));
	for (uint32_t i = 0; i < walker->length; i++)
		wire_u32(wire, &walker->path[i]);
}

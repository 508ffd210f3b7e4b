/* Tries candidates, and keeps the best as neighbours. */
#include "core/fleet/overlay.h"

#include <string.h>

#define RANDOM_CHOICES 2
#define NEAR_CHOICES 3
#define TRIAL_INTERVAL_MIN MILLISECONDS(500)
#define TRIAL_INTERVAL_MAX SECONDS(120)
#define NEARER_BY 500 /* Microseconds of a round trip, besides a third of it. */
#define LINK_TIME SECONDS(2)

/* The body of FLEET_CHOOSE. */
enum choice { CHOICE_MADE, CHOICE_ENDED, CHOICE_REFUSED, CHOICES };

static struct overlay_neighbour *find(struct overlay *overlay, peer_id peer)
{
	for (uint32_t i = 0; i < overlay->count; i++)
		if (overlay->neighbours[i].peer == peer)
			return &overlay->neighbours[i];
	return NULL;
}

/* NULL if there is no room. */
static struct overlay_neighbour *find_or_add(struct overlay *overlay, peer_id peer)
{
	if (!find(overlay, peer) && overlay->count < OVERLAY_NEIGHBOURS_MAX)
		overlay->neighbours[overlay->count++] = (struct overlay_neighbour){.peer = peer};
	return find(overlay, peer);
}

void overlay_forget(struct overlay *overlay, peer_id other)
{
	struct overlay_neighbour *neighbour = find(overlay, other);

	if (!neighbour)
		return;
	if (neighbour->chosen)
		overlay->trial_due = overlay->trial_interval = 0;
	*neighbour = overlay->neighbours[--overlay->count];
}

static usec distance(const struct overlay *overlay, peer_id peer)
{
	return contact_of(overlay->contacts, peer)->least_round_trip;
}

peer_id overlay_pick(const struct overlay *overlay, peer_id except, bool near)
{
	peer_id drawn = 0;

	if (overlay->count < 2)
		return overlay->count ? overlay->neighbours[0].peer : 0;
	for (int draws = 0; draws <= near; draws++) {
		uint32_t at = env_random(overlay->env, overlay->count);

		if (overlay->neighbours[at].peer == except)
			at = (at + 1 + env_random(overlay->env, overlay->count - 1)) % overlay->count;
		if (!drawn ||
		    distance(overlay, overlay->neighbours[at].peer) + NEARER_BY < distance(overlay, drawn))
			drawn = overlay->neighbours[at].peer;
	}
	return drawn;
}

void overlay_offer(struct overlay *overlay, peer_id edge)
{
	if (edge == overlay->env->self || !view_is_edge(overlay->env->view, edge) || find(overlay, edge) ||
	    peers_include(overlay->candidates, overlay->candidate_count, edge))
		return;
	if (overlay->candidate_count == OVERLAY_CANDIDATES_MAX)
		memmove(overlay->candidates, overlay->candidates + 1,
			--overlay->candidate_count * sizeof(edge));
	overlay->candidates[overlay->candidate_count++] = edge;
}

static uint32_t count_chosen(const struct overlay *overlay, uint32_t as)
{
	uint32_t count = 0;

	for (uint32_t i = 0; i < overlay->count; i++)
		count += overlay->neighbours[i].chosen == as;
	return count;
}

static void send_choice(struct overlay *overlay, peer_id to, uint32_t choice)
{
	struct fleet_message message = fleet_message_new(overlay->sender, FLEET_CHOOSE);

	wire_u32(&message.body, &choice);
	fleet_message_send(&message, to);
}

/* Give up the farthest near neighbour, if `peer` is clearly nearer. */
static bool make_room_for(struct overlay *overlay, peer_id peer)
{
	struct overlay_neighbour *farthest = NULL;

	for (struct overlay_neighbour *each = overlay->neighbours;
	     each < overlay->neighbours + overlay->count; each++)
		if (each->chosen == CHOSEN_AS_NEAR &&
		    (!farthest || distance(overlay, each->peer) > distance(overlay, farthest->peer)))
			farthest = each;
	if (!farthest || distance(overlay, peer) + NEARER_BY >= distance(overlay, farthest->peer) / 3 * 2)
		return false;
	send_choice(overlay, farthest->peer, CHOICE_ENDED);
	farthest->chosen = CHOSEN_NOT;
	if (!farthest->chose)
		overlay_forget(overlay, farthest->peer);
	overlay->trial_interval = 0;
	return true;
}

/* A candidate has answered, so its distance is known. */
static void consider(struct overlay *overlay, peer_id peer)
{
	struct overlay_neighbour *neighbour = find(overlay, peer);
	bool at_random = count_chosen(overlay, CHOSEN_AT_RANDOM) < RANDOM_CHOICES;

	if ((neighbour && neighbour->chosen) ||
	    (!at_random && count_chosen(overlay, CHOSEN_AS_NEAR) >= NEAR_CHOICES &&
	     !make_room_for(overlay, peer)))
		return;
	neighbour = find_or_add(overlay, peer);
	if (!neighbour)
		return;
	neighbour->chosen = at_random ? CHOSEN_AT_RANDOM : CHOSEN_AS_NEAR;
	send_choice(overlay, peer, CHOICE_MADE);
}

static void ask_for_neighbours(struct overlay *overlay, peer_id peer)
{
	struct fleet_message message = fleet_message_new(overlay->sender, FLEET_GET_NEIGHBOURS);

	fleet_message_send(&message, peer);
}

static void run_trial(struct overlay *overlay)
{
	uint32_t lacking_random = RANDOM_CHOICES - count_chosen(overlay, CHOSEN_AT_RANDOM);
	uint32_t lacking_near = NEAR_CHOICES - count_chosen(overlay, CHOSEN_AS_NEAR);

	overlay->trial_interval =
		LESSER(GREATER(overlay->trial_interval / 2 * 3, TRIAL_INTERVAL_MIN), TRIAL_INTERVAL_MAX);
	overlay->trial_due = overlay->env->now + overlay->trial_interval;
	if (!overlay->candidate_count)
		ask_for_neighbours(overlay, overlay_pick(overlay, 0, true));
	/* Near candidates answer first, so no more are tried than are to be chosen at random. */
	for (uint32_t i = 0;
	     i < (lacking_random ? lacking_random : lacking_near + 1) && overlay->candidate_count; i++)
		ask_for_neighbours(overlay, overlay->candidates[--overlay->candidate_count]);
}

void overlay_tick(struct overlay *overlay)
{
	for (uint32_t i = overlay->count; i-- > 0;) {
		if (fleet_may_reach(overlay->sender, overlay->neighbours[i].peer))
			contacts_want(overlay->contacts, overlay->neighbours[i].peer, LINK_TIME);
		else
			overlay_forget(overlay, overlay->neighbours[i].peer);
	}
	if (!overlay->count && overlay->candidate_count && overlay->trial_interval > TRIAL_INTERVAL_MIN)
		overlay->trial_due = overlay->trial_interval = 0;
	if ((overlay->count || overlay->candidate_count) && overlay->env->now >= overlay->trial_due)
		run_trial(overlay);
}

/* Room is left for this peer's own choices. */
static void receive_choice(struct overlay *overlay, peer_id from, uint32_t choice)
{
	struct overlay_neighbour *neighbour = find(overlay, from);

	if (choice == CHOICE_MADE && !neighbour &&
	    count_chosen(overlay, CHOSEN_NOT) < OVERLAY_NEIGHBOURS_MAX - RANDOM_CHOICES - NEAR_CHOICES)
		neighbour = find_or_add(overlay, from);
	if (!neighbour && choice == CHOICE_MADE)
		send_choice(overlay, from, CHOICE_REFUSED);
	if (!neighbour)
		return;
	neighbour->chose = choice == CHOICE_MADE;
	if (choice == CHOICE_REFUSED || (!neighbour->chose && !neighbour->chosen))
		overlay_forget(overlay, from);
}

static void send_neighbours(struct overlay *overlay, peer_id to)
{
	struct fleet_message message = fleet_message_new(overlay->sender, FLEET_NEIGHBOURS);
	peer_id peers[OVERLAY_NEIGHBOURS_MAX];

	for (uint32_t i = 0; i < overlay->count; i++)
		peers[i] = overlay->neighbours[i].peer;
	fleet_message_list(&message, peers, overlay->count);
	fleet_message_send(&message, to);
}

/* Only the neighbours of a near peer are likely to be near. */
static void receive_neighbours(struct overlay *overlay, peer_id from, const peer_id *peers, uint32_t count)
{
	consider(overlay, from);
	const struct overlay_neighbour *neighbour = find(overlay, from);

	for (uint32_t i = 0; i < LESSER(count, NEAR_CHOICES) && neighbour &&
			     (neighbour->chosen == CHOSEN_AS_NEAR || !overlay->candidate_count);
	     i++)
		overlay_offer(overlay, peers[env_random(overlay->env, count)]);
}

bool overlay_receive(struct overlay *overlay, peer_id from, enum fleet_kind kind, struct wire *body)
{
	peer_id peers[OVERLAY_NEIGHBOURS_MAX];
	uint32_t count = OVERLAY_NEIGHBOURS_MAX, choice = 0;

	if (kind == FLEET_CHOOSE)
		wire_bounded(body, &choice, CHOICES - 1);
	else if (kind == FLEET_NEIGHBOURS)
		fleet_message_read_list(body, peers, &count);
	if (!wire_done(body))
		return false;
	if (kind == FLEET_CHOOSE)
		receive_choice(overlay, from, choice);
	else if (kind == FLEET_NEIGHBOURS)
		receive_neighbours(overlay, from, peers, count);
	else
		send_neighbours(overlay, from);
	return true;
}

void overlay_keep_cards(const struct overlay *overlay)
{
	for (uint32_t i = 0; i < overlay->count; i++)
		address_book_keep(overlay->sender->book, overlay->neighbours[i].peer);
	for (uint32_t i = 0; i < overlay->candidate_count; i++)
		address_book_keep(overlay->sender->book, overlay->candidates[i]);
}

/* Asks for certificates and for other edges, and hands them out. */
#include "core/fleet/enrolment.h"
#include "core/util/hash.h"

#define MEMBERS_ASKED 3
#define RANDOM_SEEDS 4
#define SEEDS_MAX 8
#define CARDS_COMPARED 1024 /* The newest ones, which bounds the work of one answer. */
#define RETRY_MIN MILLISECONDS(500)
#define RETRY_MAX SECONDS(30)
/* For an edge that lacks nothing: if a member hosts it, and otherwise. */
#define REFRESH_INTERVAL SECONDS(30)
#define RELAYED_REFRESH_INTERVAL SECONDS(1800)

bool enrolment_valid(const struct enrolment *enrolment)
{
	return certificate_current(enrolment->env->view, &enrolment->certificate);
}

static void ask(struct enrolment *enrolment, peer_id member)
{
	struct fleet_message message = fleet_message_new(enrolment->sender, FLEET_ENROL);

	fleet_message_send(&message, member);
}

/* A renewal is due for all edges at once, so each waits for a time of its own. */
static bool is_due(struct enrolment *enrolment, bool lacking)
{
	usec waited = enrolment->env->now - enrolment->asked_at;

	if (lacking)
		return waited >= enrolment->interval;
	if (!certificate_fresh(enrolment->env->view, &enrolment->certificate))
		return waited >= RETRY_MAX && env_random(enrolment->env, RETRY_MAX / TICK) == 0;
	return waited >=
	       (subscription_relayed(enrolment->subscription) ? RELAYED_REFRESH_INTERVAL : REFRESH_INTERVAL);
}

void enrolment_tick(struct enrolment *enrolment)
{
	const struct peer_list members = enrolment->contacts->members;
	bool lacking = !enrolment_valid(enrolment) || !enrolment->overlay->count ||
		       !enrolment->ring->successor_count;

	if (!subscription_host(enrolment->subscription) || !members.count || !is_due(enrolment, lacking))
		return;
	enrolment->asked_at = enrolment->env->now;
	enrolment->interval =
		lacking ? LESSER(GREATER(2 * enrolment->interval, RETRY_MIN), RETRY_MAX) : RETRY_MIN;
	for (uint32_t i = 0, first = env_random(enrolment->env, members.count), asked = 0;
	     i < members.count && asked < (lacking ? MEMBERS_ASKED : 1); i++) {
		peer_id member = members.ids[(first + i) % members.count];

		if (contacts_reach(enrolment->contacts, member)) {
			ask(enrolment, member);
			asked++;
		}
	}
}

bool enrolment_receive(struct enrolment *enrolment, struct wire *body)
{
	struct certificate certificate;
	peer_id seeds[SEEDS_MAX];
	uint32_t count = SEEDS_MAX;

	wire_certificate(body, &certificate);
	fleet_message_read_list(body, seeds, &count);
	if (!wire_done(body))
		return false;
	if (certificate_current(enrolment->env->view, &certificate))
		enrolment->certificate = certificate;
	if (!enrolment_valid(enrolment) || !count)
		return true;
	for (uint32_t i = count; i-- > 0;)
		overlay_offer(enrolment->overlay, seeds[i]);
	if (seeds[0] != enrolment->env->self && view_is_edge(enrolment->env->view, seeds[0]))
		ring_join(enrolment->ring, seeds[0]);
	return true;
}

static bool is_up(const struct view *view, peer_id edge)
{
	const struct roster_entry *entry = roster_find(&view->roster, edge);

	return entry && entry->state == MEMBER_UP && entry->shares;
}

static uint32_t likeness(const char *a, const char *b)
{
	uint32_t length = 0;

	while (a[length] && a[length] == b[length])
		length++;
	return length;
}

/* Those at random come first. */
static uint32_t choose_seeds(const struct enrolment *enrolment, const struct card *asker, peer_id *seeds)
{
	const struct card *cards = enrolment->sender->book->cards;
	const struct card *card = ELMT_FROM_HH(cards->hh.tbl, cards->hh.tbl->tail);
	uint64_t scores[SEEDS_MAX] = {0};
	uint32_t count = 0;

	for (uint32_t i = 0; card && i < CARDS_COMPARED; i++, card = card->hh.prev) {
		if (card == asker || !(card->kept || is_up(enrolment->env->view, card->id)))
			continue;
		uint32_t slot = (uint32_t)(hash_id((uint64_t)card->id << 32 | asker->id) % SEEDS_MAX);
		uint64_t score =
			1 +
			(hash_id((uint64_t)card->id << 32 ^ asker->id ^ (uint64_t)enrolment->env->now) >> 34);

		if (slot >= RANDOM_SEEDS)
			score += (uint64_t)likeness(card->addresses, asker->addresses) << 32;
		if (score > scores[slot] && roster_find(&enrolment->env->view->roster, card->id)) {
			scores[slot] = score;
			seeds[slot] = card->id;
		}
	}
	for (uint32_t slot = 0; slot < SEEDS_MAX; slot++)
		if (scores[slot])
			seeds[count++] = seeds[slot];
	return count;
}

void enrolment_answer(struct enrolment *enrolment, peer_id from)
{
	const struct card *asker = address_book_find(enrolment->sender->book, from);
	struct fleet_message message = fleet_message_new(enrolment->sender, FLEET_ENROLLED);
	struct certificate certificate = certificate_issue(enrolment->env, from);
	peer_id seeds[SEEDS_MAX];

	wire_certificate(&message.body, &certificate);
	fleet_message_list(&message, seeds, asker ? choose_seeds(enrolment, asker, seeds) : 0);
	fleet_message_send(&message, from);
}

void enrolment_keep_cards(const struct enrolment *enrolment)
{
	for (struct card *card = enrolment->sender->book->cards; card; card = card->hh.next)
		card->kept |= is_up(enrolment->env->view, card->id);
}

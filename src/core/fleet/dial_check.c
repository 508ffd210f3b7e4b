/* Asks to be dialled, and dials for others. */
#include "core/fleet/dial_check.h"

#define ATTEMPTS_MAX 4
/* The interval doubles while requests lead to no attempt, as in a small fleet where all are linked. */
#define INTERVAL_MIN SECONDS(1)
#define INTERVAL_MAX SECONDS(600)
#define DIAL_TIME SECONDS(5)
#define HOPS_MAX 8

/* The body of FLEET_DIAL_CHECK. The subject sends it without a dialler. Its neighbour names one, and sends it
 * to both. A dialler that has a link to the subject already does the same. */
struct dial_request {
	peer_id subject, dialler;
	uint32_t hops;
};

static void wire_dial_request(struct wire *wire, struct dial_request *request)
{
	wire_u32(wire, &request->subject);
	wire_u32(wire, &request->dialler);
	wire_bounded(wire, &request->hops, HOPS_MAX);
}

static void send_request(struct dial_check *check, peer_id to, struct dial_request request)
{
	struct fleet_message message = fleet_message_new(check->sender, FLEET_DIAL_CHECK);

	wire_dial_request(&message.body, &request);
	fleet_message_mention(&message, request.subject);
	fleet_message_send(&message, to);
}

void dial_check_restart(struct dial_check *check)
{
	ZERO_FROM(check, struct dial_check, proven);
}

bool dial_check_tick(struct dial_check *check)
{
	if (check->proven || !check->overlay->count || check->env->now < check->due)
		return true;
	if (check->attempts >= ATTEMPTS_MAX)
		return false;
	/* Most edges are dialled within the first interval, and never ask. */
	if (check->interval)
		send_request(check, overlay_pick(check->overlay, 0, false),
			     (struct dial_request){.subject = check->env->self});
	check->interval = LESSER(GREATER(2 * check->interval, INTERVAL_MIN), INTERVAL_MAX);
	check->due = check->env->now + check->interval;
	return true;
}

void dial_check_note_link(struct dial_check *check, peer_id other)
{
	check->proven |= view_is_edge(check->env->view, other) &&
			 !contact_wanted(check->contacts, contact_of(check->contacts, other));
}

static void note_attempt(struct dial_check *check, peer_id dialler)
{
	const struct contact *contact = contacts_find(check->contacts, dialler);

	if (contact && contact->active)
		return;
	check->attempts++;
	check->interval = INTERVAL_MIN / 2;
	check->due = check->env->now + (check->attempts < ATTEMPTS_MAX ? INTERVAL_MIN : DIAL_TIME);
}

static void name_dialler(struct dial_check *check, struct dial_request request)
{
	request.dialler = overlay_pick(check->overlay, request.subject, false);
	if (!request.dialler || request.dialler == request.subject || request.hops++ == HOPS_MAX)
		return;
	send_request(check, request.dialler, request);
	send_request(check, request.subject, request);
}

bool dial_check_receive(struct dial_check *check, struct wire *body)
{
	struct dial_request request;

	wire_dial_request(body, &request);
	if (!wire_done(body))
		return false;
	if (request.subject == check->env->self)
		note_attempt(check, request.dialler);
	else if (!view_is_edge(check->env->view, request.subject))
		return false;
	else if (contacts_hear(check->contacts, request.subject))
		name_dialler(check, request);
	else if (fleet_may_reach(check->sender, request.subject))
		contacts_want(check->contacts, request.subject, DIAL_TIME);
	return true;
}

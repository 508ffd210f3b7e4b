/* Proposes invitations, admissions and removals, and times invitations. */
#include "core/cluster/admission.h"

#include "core/peer/peer_state.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct motion {
	struct pending pending;
	struct command command;
	struct retry retry;
};

static int step_motion(struct peer *peer, struct pending *pending)
{
	struct motion *motion = CONTAINER_OF(pending, struct motion, pending);

	if (!council_permits(peer, peer->self, &motion->command))
		return -EROFS;
	if (!council_retry_due(peer, &motion->retry))
		return CALL_WAITS;
	int result = command_try(peer->view, &motion->command);

	if (result == 0 && motion->command.kind == COMMAND_RETIRE)
		return view_member(peer->view, motion->command.peer)->state == MEMBER_REMOVED ? 0
											      : CALL_WAITS;
	if (result <= 0)
		return result;
	council_propose(peer, &motion->command);
	return CALL_WAITS;
}

static void move(struct peer *peer, const struct command *command, struct call *call)
{
	static const struct call_type type = {.step = step_motion, .timeout_error = -ETIMEDOUT};
	struct motion *motion = allocate(sizeof(*motion));

	motion->command = *command;
	calls_start(peer, &type, &motion->pending, call);
}

void peer_invite(struct peer *peer, const uint8_t digest[DIGEST_SIZE], usec lifetime, uint32_t uses,
		 bool read_only, struct call *call)
{
	struct command command = {.kind = COMMAND_INVITE,
				  .invitation = {.issuer = peer->self,
						 .uses = uses,
						 .read_only = read_only,
						 .lifetime_ms = (uint64_t)LESSER(lifetime, NEVER / 4) / 1000,
						 .issued = peer->world->wall(peer->world)}};

	memcpy(command.invitation.digest, digest, DIGEST_SIZE);
	move(peer, &command, call);
}

static usec expiry_of(const struct membership *membership, const uint8_t digest[DIGEST_SIZE])
{
	for (uint32_t i = 0; i < membership->expiry_count; i++)
		if (memcmp(membership->expiries[i].digest, digest, DIGEST_SIZE) == 0)
			return membership->expiries[i].due;
	return NEVER;
}

void peer_admit(struct peer *peer, const uint8_t digest[DIGEST_SIZE], const struct profile *profile,
		struct call *call)
{
	struct command command = {.kind = COMMAND_ADMIT, .profile = *profile};

	peer_read_clock(peer);
	memcpy(command.invitation.digest, digest, DIGEST_SIZE);
	/* The council may not have heard yet that it ran out. */
	if (expiry_of(&peer->membership, digest) <= peer->now && command_try(peer->view, &command) > 0)
		call->done(call, -EKEYEXPIRED);
	else
		move(peer, &command, call);
}

void peer_remove(struct peer *peer, peer_id other, struct call *call)
{
	move(peer, &(struct command){.kind = COMMAND_RETIRE, .peer = other}, call);
}

/* Each peer times an invitation from when it first sees it, and the first to see it run out tells the
 * council. Only across a restart of its issuer does a wall clock count, and then only the issuer's own. */
static usec first_expiry(struct peer *peer, const struct invitation *invitation, bool starting)
{
	usec left = MILLISECONDS(invitation->lifetime_ms);
	int64_t wall = peer->world->wall(peer->world).seconds, issued = invitation->issued.seconds;

	if (starting && invitation->issuer == peer->self && issued >= 0 && wall > issued)
		left -= SECONDS(LESSER(wall - issued, left / SECONDS(1) + 1));
	return peer->now + left;
}

void admission_follow_view(struct peer *peer, bool starting)
{
	struct membership *membership = &peer->membership;
	uint32_t count = peer->view->invitation_count;
	struct invitation_expiry *expiries = reallocate(NULL, count, sizeof(*expiries));

	for (uint32_t i = 0; i < count; i++) {
		const struct invitation *invitation = &peer->view->invitations[i];

		memcpy(expiries[i].digest, invitation->digest, DIGEST_SIZE);
		expiries[i].due = expiry_of(membership, invitation->digest);
		if (expiries[i].due == NEVER)
			expiries[i].due = first_expiry(peer, invitation, starting);
	}
	free(membership->expiries);
	membership->expiries = expiries;
	membership->expiry_count = count;
}

void admission_tick(struct peer *peer)
{
	for (uint32_t i = 0; i < peer->view->invitation_count; i++) {
		const struct invitation *invitation = &peer->view->invitations[i];

		if (!invitation->expired && invitation->uses > 0 &&
		    peer->membership.expiries[i].due <= peer->now &&
		    council_retry_due(peer, &peer->membership.expire))
			council_propose(peer,
					&(struct command){.kind = COMMAND_EXPIRE, .invitation = *invitation});
	}
}

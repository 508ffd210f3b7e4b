/* Proposes invitations, admissions and the least number of copies, and times invitations. */
#include "core/cluster/admission.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct admission_call {
	struct pending pending;
	struct command command;
	struct retry retry;
};

static int step_call(struct pending *pending)
{
	struct admission *admission = pending->owner;
	struct admission_call *request = CONTAINER_OF(pending, struct admission_call, pending);

	if (!council_permits(admission->env, admission->env->self, &request->command))
		return -EROFS;
	council_attend(admission->council);
	if (!council_retry_due(admission->council, &request->retry))
		return CALL_WAITS;
	int result = command_try(admission->env->view, &request->command);

	/* The name may have been given up a moment ago. */
	if (result == -EEXIST && council_newest_view(admission->council) != admission->env->view)
		return CALL_WAITS;

	if (result <= 0)
		return result;
	council_propose(admission->council, &request->command);
	return CALL_WAITS;
}

static void start_call(struct admission *admission, const struct command *command, struct call *call)
{
	static const struct call_type type = {.step = step_call, .timeout_error = -ETIMEDOUT};
	struct admission_call *request = allocate(sizeof(*request));

	request->command = *command;
	calls_start(admission->calls, &type, admission, &request->pending, call);
}

void admission_invite(struct admission *admission, const uint8_t digest[DIGEST_SIZE],
		      const struct invitation_terms *terms, struct call *call)
{
	struct command command = {
		.kind = COMMAND_INVITE,
		.invitation = {.issuer = admission->env->self,
			       .uses = terms->uses,
			       .read_only = terms->read_only,
			       .ephemeral = terms->ephemeral,
			       .lifetime_ms = (uint64_t)LESSER(terms->lifetime, NEVER / 4) / 1000,
			       .issued = admission->env->world->wall(admission->env->world)}};

	memcpy(command.invitation.digest, digest, DIGEST_SIZE);
	if (terms->ephemeral && admission->env->view->level < LEVEL_2)
		call->done(call, -EOPNOTSUPP);
	else
		start_call(admission, &command, call);
}

static usec expiry_of(const struct admission *admission, const uint8_t digest[DIGEST_SIZE])
{
	for (uint32_t i = 0; i < admission->expiry_count; i++)
		if (memcmp(admission->expiries[i].digest, digest, DIGEST_SIZE) == 0)
			return admission->expiries[i].due;
	return NEVER;
}

void admission_admit(struct admission *admission, const uint8_t digest[DIGEST_SIZE],
		     const struct profile *profile, struct call *call)
{
	struct command command = {.kind = COMMAND_ADMIT, .profile = *profile};

	env_read_clock(admission->env);
	memcpy(command.invitation.digest, digest, DIGEST_SIZE);
	/* The council may not have heard yet that the invitation has expired. */
	if (expiry_of(admission, digest) <= admission->env->now &&
	    command_try(admission->env->view, &command) > 0)
		call->done(call, -EKEYEXPIRED);
	else
		start_call(admission, &command, call);
}

void admission_set_min_copies(struct admission *admission, uint32_t copies, struct call *call)
{
	const struct view *view = admission->env->view;

	if (view->level < LEVEL_2 || copies > LESSER(MIN_COPIES_MAX, view_count_keeping_members(view)))
		call->done(call, view->level < LEVEL_2 ? -EOPNOTSUPP : -EINVAL);
	else
		start_call(admission, &(struct command){.kind = COMMAND_MIN_COPIES, .min_copies = copies},
			   call);
}

/* Each peer times an invitation from when it first sees it, and the first peer to see it expire tells the
 * council. A wall clock counts only across a restart of the issuer, and then only the issuer's own. */
static usec initial_expiry(struct env *env, const struct invitation *invitation, bool starting)
{
	usec left = MILLISECONDS(invitation->lifetime_ms);
	int64_t wall = env->world->wall(env->world).seconds, issued = invitation->issued.seconds;

	if (starting && invitation->issuer == env->self && issued >= 0 && wall > issued)
		left -= SECONDS(LESSER(wall - issued, left / SECONDS(1) + 1));
	return env->now + left;
}

void admission_on_view(struct admission *admission, bool starting)
{
	uint32_t count = admission->env->view->invitation_count;
	struct invitation_expiry *expiries = reallocate(NULL, count, sizeof(*expiries));

	for (uint32_t i = 0; i < count; i++) {
		const struct invitation *invitation = &admission->env->view->invitations[i];

		memcpy(expiries[i].digest, invitation->digest, DIGEST_SIZE);
		bool in_place = i < admission->expiry_count &&
				memcmp(admission->expiries[i].digest, invitation->digest, DIGEST_SIZE) == 0;

		expiries[i].due =
			in_place ? admission->expiries[i].due : expiry_of(admission, invitation->digest);
		if (expiries[i].due == NEVER)
			expiries[i].due = initial_expiry(admission->env, invitation, starting);
	}
	free(admission->expiries);
	admission->expiries = expiries;
	admission->expiry_count = count;
}

void admission_tick(struct admission *admission)
{
	/* An edge does not follow the invitations. */
	if (admission->council->contacts->is_edge)
		return;
	for (uint32_t i = 0; i < admission->env->view->invitation_count; i++) {
		const struct invitation *invitation = &admission->env->view->invitations[i];

		if (!invitation->expired && invitation->uses > 0 &&
		    admission->expiries[i].due <= admission->env->now &&
		    council_retry_due(admission->council, &admission->expire_retry))
			council_propose(admission->council,
					&(struct command){.kind = COMMAND_EXPIRE, .invitation = *invitation});
	}
}

void admission_close(struct admission *admission)
{
	free(admission->expiries);
}

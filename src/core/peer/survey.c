/* status_survey(): asking every peer for its account of a file, for `copse tree`. */
#include "core/peer/survey.h"

#include "copse/core/peer/status.h"
#include "core/peer/peer_state.h"

#define SURVEY_TIME SECONDS(2)

static struct replica_report own_report(struct peer *peer, file_id file)
{
	struct file_status status;

	if (!replica_readable(&peer->replica) || status_of_file(peer, file, &status) != 0 ||
	    (status.state == STATE_ABSENT && !status.child_count))
		return (struct replica_report){.peer = peer->env.self};
	return (struct replica_report){peer->env.self, status.parent, true, status.version};
}

void survey_answer(struct peer *peer, peer_id from, const struct message *message)
{
	struct replica_report own = own_report(peer, message->report.file);

	route_send(&peer->routes, from,
		   &(struct message){.kind = MESSAGE_REPORT,
				     .call_id = message->call_id,
				     .report = {.parent = own.parent, .version = own.version}});
}

struct survey_call {
	struct pending pending;
	file_id file;
	bool asked;
	uint32_t expected;
};

static struct survey *survey_of(const struct pending *pending)
{
	return CONTAINER_OF(pending->call, struct survey, call);
}

static int step_survey(struct pending *pending)
{
	struct peer *peer = pending->owner;
	struct survey_call *survey_call = CONTAINER_OF(pending, struct survey_call, pending);
	struct survey *survey = survey_of(pending);

	for (peer_id other = 1; other <= peer->env.view->member_count && !survey_call->asked; other++) {
		if (!contacts_hear(&peer->contacts, other) || !view_role(peer->env.view, other)->has_files)
			continue;
		survey_call->expected++;
		if (other == peer->env.self)
			survey->reports[survey->count++] = own_report(peer, survey_call->file);
		else
			route_send(&peer->routes, other,
				   &(struct message){.kind = MESSAGE_GET_REPORT,
						     .call_id = pending->id,
						     .report.file = survey_call->file});
	}
	survey_call->asked = true;
	return survey->count == survey_call->expected ? 0 : CALL_WAITS;
}

static void receive_report(struct pending *pending, peer_id from, const struct message *message)
{
	struct survey *survey = survey_of(pending);

	if (message->kind == MESSAGE_REPORT &&
	    survey->count < CONTAINER_OF(pending, struct survey_call, pending)->expected)
		survey->reports[survey->count++] = (struct replica_report){
			from, message->report.parent, message->report.version != 0, message->report.version};
}

void status_survey(struct peer *peer, file_id file, struct survey *survey)
{
	static const struct call_type type = {.step = step_survey, .receive = receive_report};
	struct survey_call *survey_call = allocate(sizeof(*survey_call));

	survey_call->file = file;
	survey->count = 0;
	survey->reports = reallocate(NULL, peer->env.view->member_count, sizeof(*survey->reports));
	survey->call.timeout = SURVEY_TIME;
	calls_start(&peer->calls, &type, peer, &survey_call->pending, &survey->call);
}

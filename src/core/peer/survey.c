/* status_survey(): asking every peer for its account of a file, for `copse tree`. */
#include "core/peer/survey.h"

#include "copse/core/peer/status.h"
#include "core/peer/peer_state.h"

#define SURVEY_TIME SECONDS(2)

static struct replica_report sight(struct peer *peer, file_id file)
{
	struct file_status status;

	if (!replica_readable(&peer->replica) || status_of_file(peer, file, &status) != 0 ||
	    (status.state == STATE_ABSENT && !status.child_count))
		return (struct replica_report){.peer = peer->env.self};
	return (struct replica_report){peer->env.self, status.parent, true, status.version};
}

void status_answer(struct peer *peer, peer_id from, const struct message *message)
{
	struct replica_report own = sight(peer, message->report.file);

	route_send(&peer->routes, from,
		   &(struct message){.kind = MESSAGE_REPORT,
				     .call_id = message->call_id,
				     .report = {.parent = own.parent, .version = own.version}});
}

struct surveying {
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
	struct surveying *surveying = CONTAINER_OF(pending, struct surveying, pending);
	struct survey *survey = survey_of(pending);

	for (peer_id other = 1; other <= peer->env.view->member_count && !surveying->asked; other++) {
		if (!contacts_hear(&peer->contacts, other) || !view_role(peer->env.view, other)->has_files)
			continue;
		surveying->expected++;
		if (other == peer->env.self)
			survey->reports[survey->count++] = sight(peer, surveying->file);
		else
			route_send(&peer->routes, other,
				   &(struct message){.kind = MESSAGE_GET_REPORT,
						     .call_id = pending->id,
						     .report.file = surveying->file});
	}
	surveying->asked = true;
	return survey->count == surveying->expected ? 0 : CALL_WAITS;
}

static void receive_sighting(struct pending *pending, peer_id from, const struct message *message)
{
	struct survey *survey = survey_of(pending);

	if (message->kind == MESSAGE_REPORT &&
	    survey->count < CONTAINER_OF(pending, struct surveying, pending)->expected)
		survey->reports[survey->count++] = (struct replica_report){
			from, message->report.parent, message->report.version != 0, message->report.version};
}

void status_survey(struct peer *peer, file_id file, struct survey *survey)
{
	static const struct call_type type = {.step = step_survey, .receive = receive_sighting};
	struct surveying *surveying = allocate(sizeof(*surveying));

	surveying->file = file;
	survey->count = 0;
	survey->reports = reallocate(NULL, peer->env.view->member_count, sizeof(*survey->reports));
	survey->call.timeout = SURVEY_TIME;
	calls_start(&peer->calls, &type, peer, &surveying->pending, &survey->call);
}

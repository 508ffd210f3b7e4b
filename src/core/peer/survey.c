/* status_survey(): asking every peer for its account of a file, for `copse tree`. From level 2 on a host asks
 * its edges in turn, and answers for all of them. */
#include "core/peer/survey.h"
#include "copse/core/peer/status.h"
#include "core/peer/peer_state.h"

#include <stdio.h>
#include <stdlib.h>

#define SURVEY_TIME SECONDS(2)
#define REPORTS_MAX 32768
#define RELAYS_MAX 16 /* Surveys of other peers that are under way here. */

static void add_report(struct survey *survey, const struct replica_report *report)
{
	if (survey->count == REPORTS_MAX)
		return;
	survey->reports = array_grow(survey->reports, survey->count, sizeof(*report));
	survey->reports[survey->count++] = *report;
}

static struct replica_report own_report(struct peer *peer, file_id file)
{
	struct replica_report report = {.peer = peer->env.self};
	struct file_status status;

	(void)snprintf(report.name, sizeof(report.name), "%s", view_name(peer->env.view, peer->env.self));
	if (replica_readable(&peer->replica) && status_of_file(peer, file, &status) == 0 &&
	    (status.state != STATE_ABSENT || status.child_count)) {
		report.parent = status.parent;
		report.held = true;
		report.version = status.version;
	}
	return report;
}

static void wire_replica_report(struct wire *wire, struct replica_report *report)
{
	wire_u32(wire, &report->peer);
	wire_u32(wire, &report->parent);
	wire_u64(wire, &report->version);
	wire_text(wire, report->name, sizeof(report->name));
	wire_require(wire, peer_name_valid(report->name));
	report->held = true;
}

struct survey_call {
	struct pending pending;
	file_id file;
	struct id_map awaited;
};

static struct survey *survey_of(const struct pending *pending)
{
	return CONTAINER_OF(pending->call, struct survey, call);
}

static int step_survey(struct pending *pending)
{
	return id_map_size(&CONTAINER_OF(pending, struct survey_call, pending)->awaited) ? CALL_WAITS : 0;
}

static void release_survey(struct pending *pending)
{
	id_map_clear(&CONTAINER_OF(pending, struct survey_call, pending)->awaited);
}

static void receive_report(struct pending *pending, peer_id from, const struct message *message)
{
	const struct peer *peer = pending->owner;
	struct id_map *awaited = &CONTAINER_OF(pending, struct survey_call, pending)->awaited;
	struct replica_report report = {from, message->report.parent, message->report.version != 0,
					message->report.version, ""};

	if (message->kind != MESSAGE_REPORT || !id_map_get(awaited, from))
		return;
	id_map_set(awaited, from, 0);
	(void)snprintf(report.name, sizeof(report.name), "%s", view_name(peer->env.view, from));
	if (!view_is_edge(peer->env.view, from))
		add_report(survey_of(pending), &report);
	for (struct wire wire = wire_reader(message->report.edges); wire.rest.size && !wire.failed;) {
		wire_replica_report(&wire, &report);
		if (!wire.failed && report.peer != peer->env.self)
			add_report(survey_of(pending), &report);
	}
}

/* The other peer gets less time than this one has, so that it answers in time for the edges that it
 * reaches. */
static void ask(struct peer *peer, struct survey_call *call, peer_id other)
{
	id_map_set(&call->awaited, other, 1);
	route_send(&peer->routes, other,
		   &(struct message){
			   .kind = MESSAGE_GET_REPORT,
			   .call_id = call->pending.id,
			   .report = {.file = call->file, .time = (uint64_t)call->pending.timeout / 4 * 3}});
}

/* An edge's own subscribers are asked by way of its host, if it asks the members. */
static void start_survey(struct peer *peer, file_id file, struct survey *survey, bool of_members)
{
	static const struct call_type type = {
		.step = step_survey, .receive = receive_report, .release = release_survey};
	struct survey_call *call = allocate(sizeof(*call));
	struct replica_report own = own_report(peer, file);

	call->file = file;
	survey->count = 0;
	survey->reports = NULL;
	add_report(survey, &own);
	calls_add(&peer->calls, &type, peer, &call->pending, &survey->call);
	EACH_PEER_IN (peer->contacts.members, other)
		if (of_members && contacts_reach(&peer->contacts, other) &&
		    view_role(peer->env.view, other)->has_files)
			ask(peer, call, other);
	for (uint32_t i = 0; i < peer->hosting.count && !(of_members && peer->contacts.is_edge); i++)
		if (view_is_edge(peer->env.view, peer->hosting.subscribers[i]->peer))
			ask(peer, call, peer->hosting.subscribers[i]->peer);
	env_wake(&peer->env, peer->env.now);
}

void status_survey(struct peer *peer, file_id file, struct survey *survey)
{
	env_read_clock(&peer->env);
	survey->call.timeout = SURVEY_TIME;
	start_survey(peer, file, survey, true);
}

struct relayed_survey {
	struct survey survey;
	struct peer *peer;
	peer_id asker;
	uint64_t call_id;
};

static void answer(struct call *call, int result)
{
	struct relayed_survey *relayed = CONTAINER_OF(call, struct relayed_survey, survey.call);
	struct replica_report *reports = relayed->survey.reports;
	struct peer *peer = relayed->peer;
	struct wire edges = wire_writer();

	for (uint32_t i = !peer->contacts.is_edge; i < relayed->survey.count; i++)
		if (reports[i].held)
			wire_replica_report(&edges, &reports[i]);
	if (result == 0)
		route_send(&peer->routes, relayed->asker,
			   &(struct message){.kind = MESSAGE_REPORT,
					     .call_id = relayed->call_id,
					     .report = {.parent = reports[0].parent,
							.version = reports[0].version,
							.edges = buffer_slice(edges.out)}});
	peer->relayed_surveys--;
	buffer_unref(wire_finish(&edges));
	free(reports);
	free(relayed);
}

void survey_answer(struct peer *peer, peer_id from, const struct message *message)
{
	if (peer->relayed_surveys == RELAYS_MAX)
		return;
	struct relayed_survey *relayed = allocate(sizeof(*relayed));

	*relayed = (struct relayed_survey){
		.survey.call = {.done = answer,
				.timeout = (usec)LESSER(GREATER(message->report.time, TICK), SURVEY_TIME)},
		.peer = peer,
		.asker = from,
		.call_id = message->call_id};
	peer->relayed_surveys++;
	start_survey(peer, message->report.file, &relayed->survey, false);
}

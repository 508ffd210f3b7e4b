/* Implements each kind of control request, and the messages for its errors. */
#include "cli/control/service.h"

#include "cli/common/json_fields.h"
#include "cli/common/pathname.h"
#include "cli/common/quantity.h"
#include "cli/common/text.h"
#include "cli/control/report.h"
#include "copse/fs/watcher.h"
#include "copse/net/address.h"
#include "copse/net/token.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define COUNCIL_TIMEOUT SECONDS(10) /* Enough for a decision of the council, with an election before it. */
/* An edge asks a member for the other edges. For its status it takes only the first of them, and waits
 * little. */
#define STATUS_EDGES 256
#define STATUS_EDGES_TIMEOUT SECONDS(1)
#define WATCH_BACKLOG_MAX (4 * MIB) /* The most that a slow `copse watch` may leave unread. */

struct control_job;

struct control_request_kind {
	const char *name;
	/* Finishes the job, or starts a call that will finish it. */
	void (*start)(struct control_job *job, const json_t *request);
	/* Builds the answer once the job's call has succeeded. If NULL, the answer is empty. */
	json_t *(*answer)(struct control_job *job);
	bool about_files;
};

/* One request, until it is answered. */
struct control_job {
	struct control_task task;
	const struct control_request_kind *kind;
	struct control_service *service;
	struct control_connection *connection; /* NULL once the client has disconnected. */
	file_id file;
	struct survey survey; /* Its `call` serves for all calls but the two that follow. */
	struct edge_list edges;
	char name[PEER_NAME_MAX + 1]; /* Of the peer to remove. */
	bool at_once;
	struct scrub scrub;
	uint8_t secret[SECRET_SIZE];
	struct watcher watcher;
	char *watched_path; /* Relative to the top directory. */
	bool overflowed;
	struct barrier barrier; /* In use if `passed` is set. */
};

/* The message and advice for each error. The first entry that matches is used. */
static const struct {
	const char *kind; /* NULL matches every kind. */
	int error;
	const char *cause, *advice;
} REFUSALS[] = {
	{"wait", -ETIMEDOUT, "not up to date within the timeout",
	 "'copse peers DIR' shows who is behind or away"},
	{"invite", -ENOSPC, "too many invitations are open",
	 "let some expire; one invitation can admit many peers, with --uses"},
	{"invite", -ETIMEDOUT, "no majority of the volume's voters answered",
	 "'copse status DIR' shows which peers to start; if they run and cannot find this one, see "
	 "--addresses"},
	{"invite", -EOPNOTSUPP, "--ephemeral needs feature level 2",
	 "upgrade every peer; 'copse peers DIR' shows which are older"},
	{"remove", -EHOSTUNREACH, "this edge has no host", "'copse status DIR' shows which peers to start"},
	{"remove", -ENOENT, "the volume has no peer of that name", "'copse peers DIR' lists them"},
	{"remove", -EBUSY, "that peer is the only keeper of some files, which would be lost",
	 "have it and another mirror or partial peer running, and remove it without --now, which moves the "
	 "files first"},
	{"remove", -ENOSPC,
	 "the other peers have stopped taking over that peer's files, so it stays a member",
	 "'copse status DIR' shows who is full or away; make room or add a peer, then try again"},
	{"remove", -ERANGE, "too few peers would be left for the copies that policy.min_copies asks for",
	 "add a mirror or a partial peer first, or lower user.copse.policy.min_copies on DIR with setfattr"},
	{"remove", -EDEADLK, "a peer cannot remove itself",
	 "unmount it, and run 'copse remove' on another peer"},
	{"recover", -EALREADY, "a majority is in reach, so there is nothing to recover from",
	 "retire a peer that is gone for good with 'copse remove DIR NAME'"},
	{"recover", -ENODATA, "no mirror is in reach, and a witness holds no files",
	 "start a mirror and run 'copse recover' there"},
	{"recover", -EPERM, "an edge or a read-only peer cannot recover a volume",
	 "run 'copse recover' on a mirror"},
	{"pin", -EALREADY, "it has no pin to undo", "give the path that was given to 'copse pin'"},
	{"pin", -EBUSY, "it stays pinned with a directory above it",
	 "undo that directory's pin, and pin what is to stay"},
	{"pin", -ENOSPC, "it is pinned, but the store's disk has no room for all of it",
	 "free some space, or use 'copse pin --undo'"},
	{"pin", -EHOSTUNREACH, "it is pinned, but no peer in reach has all of it",
	 "the rest comes when one does; 'copse peers DIR' shows who is away"},
	{"scrub", -EBUSY, "another scrub of this store is under way", "wait for it to end"},
	{NULL, -EDESTADDRREQ, "this peer is an edge, and knows of no member that is up",
	 "run this on a mirror"},
	{NULL, -EROFS, "this peer was invited as read-only", "run this on another peer"},
	{NULL, -ETIMEDOUT, "no majority of the volume's voters answered",
	 "'copse status DIR' shows which peers to start; if they are lost for good, see 'copse recover'"},
	{NULL, -ESTALE, "this peer does not hold the file", "it has just been removed; check the path"},
	{NULL, -EREMOTE, "this peer is a witness, and holds no files", "run this on a mirror"},
	{NULL, -EXDEV, "the daemon of this mount has ended, and its store now serves another",
	 "clear the dead mount away with 'copse umount DIR'"},
	{NULL, -EPROTO, "the daemon does not understand the request",
	 "it may be of another release; unmount and mount again"},
};

static json_t *refusal(const struct control_request_kind *kind, int error)
{
	for (size_t i = 0; i < COUNT(REFUSALS); i++)
		if (REFUSALS[i].error == error &&
		    (!REFUSALS[i].kind || strcmp(REFUSALS[i].kind, kind->name) == 0))
			return json_pack("{ss ss}", "error", REFUSALS[i].cause, "advice", REFUSALS[i].advice);
	return json_pack("{ss ss}", "error", strerror(-error), "advice",
			 "see 'copse status DIR' and the log");
}

static void finish(struct control_job *job, int result)
{
	const struct control_request_kind *kind = job->kind;

	if (job->connection) {
		connection_set_task(job->connection, NULL);
		connection_answer(job->connection, result < 0     ? refusal(kind, result)
						   : kind->answer ? kind->answer(job)
								  : json_object());
	}
	free(job->survey.reports);
	roster_clear(&job->edges.roster);
	free(job->watched_path);
	free(job);
}

static void on_done(struct call *call, int result)
{
	finish(CONTAINER_OF(call, struct control_job, survey.call), result);
}

static void cancel(struct control_task *task)
{
	struct control_job *job = CONTAINER_OF(task, struct control_job, task);

	job->connection = NULL;
	if (job->watched_path) {
		fs_unwatch(job->service->fs, &job->watcher);
		peer_cancel(job->service->peer, &job->survey.call);
		finish(job, 0);
	} else if (job->barrier.passed) {
		fs_barrier_cancel(&job->barrier);
		finish(job, 0);
	} else {
		peer_cancel(job->service->peer, job->scrub.call.done      ? &job->scrub.call
						: job->edges.call.pending ? &job->edges.call
									  : &job->survey.call);
	}
}

static void finish_at_once(struct control_job *job, const json_t *request)
{
	(void)request;
	finish(job, 0);
}

static void on_edges_for_status(struct call *call, int result)
{
	(void)result;
	finish(CONTAINER_OF(call, struct control_job, edges.call), 0);
}

static void start_volume(struct control_job *job, const json_t *request)
{
	bool all = field_flag(request, "all_edges");

	job->edges = (struct edge_list){.call = {.done = on_edges_for_status,
						 .timeout = all ? COUNCIL_TIMEOUT : STATUS_EDGES_TIMEOUT},
					.most = all ? UINT32_MAX : STATUS_EDGES};
	status_list_edges(job->service->peer, &job->edges);
}

static json_t *answer_volume(struct control_job *job)
{
	json_t *volume = report_volume(job->service->peer, &job->edges.roster, job->service->mesh,
				       job->service->store);

	json_object_set_new(volume, "scrub",
			    job->service->scrub ? report_scrub(job->service->scrub) : json_null());
	return volume;
}

static void start_tree(struct control_job *job, const json_t *request)
{
	(void)request;
	status_survey(job->service->peer, job->file, &job->survey);
}

static json_t *answer_tree(struct control_job *job)
{
	struct file_status status;
	int error = status_of_file(job->service->peer, job->file, &status);

	return error < 0 ? refusal(job->kind, error) : report_tree(job->service->peer, &status, &job->survey);
}

static void on_barrier_passed(struct barrier *barrier)
{
	finish(CONTAINER_OF(barrier, struct control_job, barrier), 0);
}

static void on_caught_up(struct call *call, int result)
{
	struct control_job *job = CONTAINER_OF(call, struct control_job, survey.call);

	if (result < 0 || !job->connection) {
		finish(job, result);
		return;
	}
	job->barrier.passed = on_barrier_passed;
	fs_barrier_set(job->service->fs, &job->barrier);
}

static void start_wait(struct control_job *job, const json_t *request)
{
	usec timeout = field_number(request, "timeout");

	job->survey.call.done = on_caught_up;
	job->survey.call.timeout = timeout > 0 && timeout <= TIME_MAX ? timeout : NEVER;
	peer_wait(job->service->peer, job->file,
		  field_flag(request, "everywhere") ? WAIT_EVERYWHERE : WAIT_BELOW, &job->survey.call);
}

static void start_invite(struct control_job *job, const json_t *request)
{
	long long lifetime = field_number(request, "lifetime"), uses = field_number(request, "uses");
	uint8_t digest[DIGEST_SIZE];

	if (lifetime <= 0 || lifetime > TIME_MAX || uses <= 0 || uses > INVITATION_USES_MAX) {
		finish(job, -EPROTO);
		return;
	}
	random_bytes(job->secret, SECRET_SIZE);
	digest_of(slice_of(job->secret, SECRET_SIZE), digest);
	peer_invite(job->service->peer, digest,
		    &(struct invitation_terms){lifetime, (uint32_t)uses, field_flag(request, "read_only"),
					       field_flag(request, "ephemeral")},
		    &job->survey.call);
}

/* The view's addresses can be out of date: without a majority, or for a peer of release 0.1.0. */
static void add_contact(struct token *token, const struct control_service *service, peer_id member)
{
	struct profile profile = view_member(peer_view(service->peer), member)->profile;

	if (!role_capabilities(profile.role)->listens)
		return;
	if (member == peer_self(service->peer) && service->addresses)
		stpcpy(profile.addresses, service->addresses);
	address_merge(profile.addresses, mesh_hints(service->mesh, member));
	token_add_contact(token, &profile);
}

/* Unless an invitation was made, the secret is all zeros and admits nobody. */
static json_t *answer_invite(struct control_job *job)
{
	struct peer *peer = job->service->peer;
	const struct view *view = peer_view(peer);
	struct token token = {0};

	memcpy(token.volume, view->volume.id, VOLUME_ID_SIZE);
	memcpy(token.secret, job->secret, SECRET_SIZE);
	add_contact(&token, job->service, peer_self(peer));
	for (peer_id other = 1; other <= view->member_count; other++)
		if (other != peer_self(peer) && view_member(view, other)->state == MEMBER_UP)
			add_contact(&token, job->service, other);
	if (token.contact_count == 0)
		return refusal(job->kind, -EDESTADDRREQ);
	char *text = token_format(&token);
	json_t *answer = json_pack("{ss}", "token", text);

	free(text);
	return answer;
}

static void remove_by_name(struct call *call, int result)
{
	struct control_job *job = CONTAINER_OF(call, struct control_job, edges.call);
	struct peer *peer = job->service->peer;
	const struct roster_entry *edge = roster_find_name(&job->edges.roster, job->name);
	peer_id other = edge ? edge->id : view_find_name(peer_view(peer), job->name);

	if (!job->connection || (!other && result < 0))
		finish(job, result);
	else if (!other || other == peer_self(peer))
		finish(job, other ? -EDEADLK : -ENOENT);
	else
		peer_remove(peer, other, job->at_once, &job->survey.call);
}

static void start_remove(struct control_job *job, const json_t *request)
{
	if (peer_name_valid(field_text(request, "name")))
		stpcpy(job->name, field_text(request, "name"));
	job->at_once = field_flag(request, "now");
	job->edges = (struct edge_list){.call = {.done = remove_by_name, .timeout = COUNCIL_TIMEOUT},
					.most = UINT32_MAX};
	status_list_edges(job->service->peer, &job->edges);
}

static void start_recover(struct control_job *job, const json_t *request)
{
	(void)request;
	peer_recover(job->service->peer, &job->survey.call);
}

static void start_pin(struct control_job *job, const json_t *request)
{
	job->survey.call.timeout = NEVER;
	peer_pin(job->service->peer, job->file, field_flag(request, "undo"), &job->survey.call);
}

static void on_scrubbed(struct call *call, int result)
{
	struct control_job *job = CONTAINER_OF(call, struct control_job, scrub.call);

	job->service->scrub = NULL;
	finish(job, result);
}

static void start_scrub(struct control_job *job, const json_t *request)
{
	(void)request;
	if (job->service->scrub) {
		finish(job, -EBUSY);
		return;
	}
	job->service->scrub = &job->scrub;
	job->scrub.call.done = on_scrubbed;
	peer_scrub(job->service->peer, &job->scrub);
}

static json_t *answer_scrub(struct control_job *job)
{
	return report_finished_scrub(job->service->peer, &job->scrub);
}

static void start_await_end(struct control_job *job, const json_t *request)
{
	connection_await_end(job->connection);
	finish_at_once(job, request);
}

/* A "stop" request gets no answer but the final one, which the daemon sends as it ends. */
static void start_stop(struct control_job *job, const json_t *request)
{
	*job->service->stop = true;
	connection_set_task(job->connection, NULL);
	job->connection = NULL;
	finish_at_once(job, request);
}

static void on_change(struct watcher *watcher, const struct watch_event *event)
{
	static const struct watch_event OVERFLOW = {.kind = WATCH_OVERFLOW, .path = ""};
	struct control_job *job = CONTAINER_OF(watcher, struct control_job, watcher);

	if (event->kind != WATCH_OVERFLOW && !path_within(event->path, job->watched_path))
		return;
	bool full = connection_backlog(job->connection) > WATCH_BACKLOG_MAX;

	if (full && job->overflowed)
		return;
	job->overflowed = full;
	if (full)
		event = &OVERFLOW;
	connection_answer(job->connection,
			  json_pack("{ss so so sb}", "event", watch_kind_name(event->kind), "path",
				    json_escaped(*event->path ? event->path : "."), "version",
				    event->version ? json_integer((json_int_t)event->version) : json_null(),
				    "own", event->own));
}

static void on_listed(struct call *call, int result)
{
	(void)call, (void)result;
}

static void start_watch(struct control_job *job, const json_t *request)
{
	(void)request;
	job->watched_path = replica_path(peer_replica(job->service->peer), job->file);
	if (!job->watched_path) {
		finish(job, -ESTALE);
		return;
	}
	job->watcher.changed = on_change;
	fs_watch(job->service->fs, &job->watcher);
	/* An edge hears of a directory's new names only once it has listed it. */
	job->survey.call.done = on_listed;
	peer_fetch_entries(job->service->peer, job->file, UINT64_MAX, &job->survey.call);
}

static const struct control_request_kind UNKNOWN_KIND = {.name = ""};

static const struct control_request_kind KINDS[] = {
	{"ping", .start = finish_at_once},
	{"volume", start_volume, .answer = answer_volume},
	{"tree", start_tree, answer_tree, .about_files = true},
	{"wait", start_wait, .about_files = true},
	{"watch", start_watch, .about_files = true},
	{"invite", start_invite, .answer = answer_invite},
	{"addresses", finish_at_once, .answer = answer_invite},
	{"remove", .start = start_remove},
	{"recover", .start = start_recover},
	{"pin", start_pin, .about_files = true},
	{"scrub", start_scrub, .answer = answer_scrub},
	{"await-end", .start = start_await_end},
	{"stop", .start = start_stop},
};

void service_request(struct control_handler *handler, struct control_connection *connection,
		     const json_t *request)
{
	struct control_service *service = CONTAINER_OF(handler, struct control_service, handler);
	struct control_job *job = allocate(sizeof(*job));

	job->task.cancel = cancel;
	job->kind = &UNKNOWN_KIND;
	job->service = service;
	job->connection = connection;
	job->file = (file_id)field_number(request, "file");
	job->survey.call = (struct call){.done = on_done, .timeout = COUNCIL_TIMEOUT};
	for (size_t i = 0; i < COUNT(KINDS); i++)
		if (strcmp(KINDS[i].name, field_text(request, "request")) == 0)
			job->kind = &KINDS[i];
	connection_set_task(connection, &job->task);
	if (job->kind == &UNKNOWN_KIND)
		finish(job, -EPROTO);
	else if ((dev_t)field_number(request, "device") != service->device)
		finish(job, -EXDEV);
	else if (job->kind->about_files && !peer_capabilities(service->peer)->has_files)
		finish(job, -EREMOTE);
	else
		job->kind->start(job, request);
}

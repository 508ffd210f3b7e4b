/* Implements the tracking of this host's addresses, and the saving and loading of address hints. */
#include "cli/daemon/address_tracker.h"

#include "copse/core/util/wire.h"

#include <errno.h>
#include <event2/event.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Retry after this long if the kernel could not be asked, as when descriptors are short. */
#define RETRY_SECONDS 1
#define NOTIFICATIONS_PER_TURN 256 /* A limit, so that a storm of them cannot starve the links. */

struct address_tracker {
	struct loop *loop;
	const struct mount_options *options;
	struct logger *log;
	char *own;
	int monitor; /* Negative if the kernel does not notify of changes. The timer then polls. */
	struct event *notification, *timer;
	uint64_t saved_version; /* The version of the mesh's hints that was last saved. */
};

struct address_hint {
	peer_id member;
	char addresses[ADDRESSES_MAX + 1];
};

static void wire_hint(struct wire *wire, struct address_hint *hint)
{
	wire_u32(wire, &hint->member);
	wire_text(wire, hint->addresses, sizeof(hint->addresses));
}

/* Damaged or missing hints are ignored, since they are not needed while the view's addresses are right. */
static void load_hints(struct loop *loop, const char *path)
{
	struct buffer *bytes = store_read_bootstrap_peers(path, BOOTSTRAP_ADDRESSES);
	struct address_hint hint;

	if (!bytes)
		return;
	for (struct wire wire = wire_reader(buffer_slice(bytes)); !wire.failed && !wire_done(&wire);) {
		wire_hint(&wire, &hint);
		if (!wire.failed && view_member(peer_view(loop->peer), hint.member))
			mesh_add_hints(loop->mesh, hint.member, hint.addresses);
	}
	buffer_unref(bytes);
}

void address_tracker_save(struct address_tracker *tracker)
{
	struct loop *loop = tracker->loop;

	if (tracker->saved_version == mesh_hints_version(loop->mesh))
		return;
	const struct view *view = peer_view(loop->peer);
	struct wire wire = wire_writer();

	for (struct address_hint hint = {.member = 1}; hint.member <= view->member_count; hint.member++) {
		stpcpy(hint.addresses, mesh_hints(loop->mesh, hint.member));
		if (*hint.addresses && view_member(view, hint.member)->state != MEMBER_REMOVED)
			wire_hint(&wire, &hint);
	}
	struct buffer *bytes = wire_finish(&wire);

	store_save_bootstrap_peers(loop->store, BOOTSTRAP_ADDRESSES, buffer_slice(bytes));
	buffer_unref(bytes);
	tracker->saved_version = mesh_hints_version(loop->mesh);
}

/* Any token's addresses are safe to try, since a link also needs the key that the view lists. */
static void add_token_hints(struct loop *loop, const struct token *token)
{
	const struct view *view = peer_view(loop->peer);
	bool known = false;

	for (peer_id member = 1; member <= view->member_count; member++)
		for (uint32_t i = 0; i < token->contact_count; i++) {
			if (!token_contact_has_key(&token->contacts[i],
						   view_member(view, member)->profile.key))
				continue;
			known = true;
			if (member != peer_self(loop->peer))
				mesh_add_hints(loop->mesh, member, token->contacts[i].addresses);
		}
	if (known)
		return;
	complain("the token names only peers that have joined since this store last met the others");
	advise("if they do not find each other, give it a token from a peer that it knows");
}

static void detect_own_addresses(struct address_tracker *tracker)
{
	char before[ADDRESSES_MAX + 1];

	stpcpy(before, tracker->own);
	if (!options_addresses(tracker->options, tracker->own) || tracker->monitor < 0)
		event_add(tracker->timer, &(struct timeval){.tv_sec = RETRY_SECONDS});
	if (strcmp(before, tracker->own) == 0)
		return;
	logger_printf(tracker->log, SEVERITY_INFO, "this peer is now at %s", tracker->own);
	peer_set_addresses(tracker->loop->peer, tracker->own);
}

static void on_timer(int fd, short what, void *argument)
{
	(void)fd, (void)what;
	detect_own_addresses(argument);
}

/* The notifications are discarded unread, so it does not matter if some were lost. An address that comes back
 * may leave the list unchanged, so the mesh redials in any case. */
static void on_notification(int fd, short what, void *argument)
{
	struct address_tracker *tracker = argument;

	(void)what;
	for (unsigned i = 0; i < NOTIFICATIONS_PER_TURN; i++)
		if (recv(fd, &(char){0}, 1, 0) < 0 && errno != ENOBUFS)
			break;
	detect_own_addresses(tracker);
	mesh_redial(tracker->loop->mesh);
}

struct address_tracker *address_tracker_open(struct loop *loop, const char *path,
					     const struct mount_options *options, struct logger *log,
					     char own[ADDRESSES_MAX + 1])
{
	struct address_tracker *tracker = allocate(sizeof(*tracker));

	*tracker = (struct address_tracker){
		.loop = loop, .options = options, .log = log, .monitor = address_monitor()};
	tracker->own = own;
	tracker->timer = evtimer_new(loop->base, on_timer, tracker);
	tracker->notification =
		event_new(loop->base, tracker->monitor, EV_READ | EV_PERSIST, on_notification, tracker);
	if (!tracker->timer || !tracker->notification ||
	    (tracker->monitor >= 0 && event_add(tracker->notification, NULL) < 0))
		abort();
	load_hints(loop, path);
	tracker->saved_version = mesh_hints_version(loop->mesh);
	if (options->given[OPTION_JOIN])
		add_token_hints(loop, &options->token);
	address_tracker_save(tracker);
	/* The addresses may have changed since the start, before there was a monitor. */
	detect_own_addresses(tracker);
	return tracker;
}

void address_tracker_close(struct address_tracker *tracker)
{
	address_tracker_save(tracker);
	event_free(tracker->notification);
	event_free(tracker->timer);
	if (tracker->monitor >= 0)
		close(tracker->monitor);
	free(tracker);
}

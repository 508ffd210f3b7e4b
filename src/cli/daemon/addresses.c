#include "cli/daemon/addresses.h"

#include "copse/core/util/wire.h"

#include <errno.h>
#include <event2/event.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define RETRY_SECONDS 1      /* After the kernel could not be asked, as when descriptors are short. */
#define NOTICES_PER_TURN 256 /* So that a storm of them cannot starve the links. */

struct addresses {
	struct loop *loop;
	const struct options *options;
	struct logbook *log;
	char *own;
	int monitor; /* Negative if the kernel gives no notice of changes. The timer then polls. */
	struct event *notice, *timer;
	uint64_t saved; /* The version of the hints. */
};

struct hint {
	peer_id member;
	char addresses[ADDRESSES_MAX + 1];
};

static void wire_hint(struct wire *wire, struct hint *hint)
{
	wire_u32(wire, &hint->member);
	wire_text(wire, hint->addresses, sizeof(hint->addresses));
}

/* Hints that are damaged or missing cost nothing while the view's addresses are right. */
static void load_hints(struct loop *loop, const char *path)
{
	struct buffer *bytes = store_read_lifeline(path, LIFELINE_ADDRESSES);
	struct hint hint;

	if (!bytes)
		return;
	for (struct wire wire = wire_reader(buffer_slice(bytes)); !wire.failed && !wire_done(&wire);) {
		wire_hint(&wire, &hint);
		if (!wire.failed && view_member(peer_view(loop->peer), hint.member))
			mesh_add_hints(loop->mesh, hint.member, hint.addresses);
	}
	buffer_unref(bytes);
}

void addresses_save(struct addresses *addresses)
{
	struct loop *loop = addresses->loop;

	if (addresses->saved == mesh_hints_version(loop->mesh))
		return;
	const struct view *view = peer_view(loop->peer);
	struct wire wire = wire_writer();

	for (struct hint hint = {.member = 1}; hint.member <= view->member_count; hint.member++) {
		stpcpy(hint.addresses, mesh_hints(loop->mesh, hint.member));
		if (*hint.addresses && view_member(view, hint.member)->state != MEMBER_REMOVED)
			wire_hint(&wire, &hint);
	}
	struct buffer *bytes = wire_finish(&wire);

	store_keep_lifeline(loop->store, LIFELINE_ADDRESSES, buffer_slice(bytes));
	buffer_unref(bytes);
	addresses->saved = mesh_hints_version(loop->mesh);
}

/* An address gives nobody any right, since a link needs the key that the view lists. */
static void take_contacts(struct loop *loop, const struct token *token)
{
	const struct view *view = peer_view(loop->peer);
	bool known = false;

	for (peer_id member = 1; member <= view->member_count; member++)
		for (uint32_t i = 0; i < token->contact_count; i++) {
			if (!contact_has_key(&token->contacts[i], view_member(view, member)->profile.key))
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

static void detect(struct addresses *addresses)
{
	char before[ADDRESSES_MAX + 1];

	stpcpy(before, addresses->own);
	if (!options_addresses(addresses->options, addresses->own) || addresses->monitor < 0)
		event_add(addresses->timer, &(struct timeval){.tv_sec = RETRY_SECONDS});
	if (strcmp(before, addresses->own) == 0)
		return;
	logbook_line(addresses->log, SEVERITY_INFO, "this peer is now at %s", addresses->own);
	peer_set_addresses(addresses->loop->peer, addresses->own);
}

static void on_timer(int fd, short what, void *argument)
{
	(void)fd, (void)what;
	detect(argument);
}

/* What the notices say is not read, so it does not matter if some were lost. An address that comes back is
 * no change of the list, and is a reason to dial all the same. */
static void on_notice(int fd, short what, void *argument)
{
	struct addresses *addresses = argument;

	(void)what;
	for (unsigned i = 0; i < NOTICES_PER_TURN; i++)
		if (recv(fd, &(char){0}, 1, 0) < 0 && errno != ENOBUFS)
			break;
	detect(addresses);
	mesh_redial(addresses->loop->mesh);
}

struct addresses *addresses_open(struct loop *loop, const char *path, const struct options *options,
				 struct logbook *log, char own[ADDRESSES_MAX + 1])
{
	struct addresses *addresses = allocate(sizeof(*addresses));

	*addresses = (struct addresses){
		.loop = loop, .options = options, .log = log, .monitor = address_monitor()};
	addresses->own = own;
	addresses->timer = evtimer_new(loop->base, on_timer, addresses);
	addresses->notice =
		event_new(loop->base, addresses->monitor, EV_READ | EV_PERSIST, on_notice, addresses);
	if (!addresses->timer || !addresses->notice ||
	    (addresses->monitor >= 0 && event_add(addresses->notice, NULL) < 0))
		abort();
	load_hints(loop, path);
	addresses->saved = mesh_hints_version(loop->mesh);
	if (options->given[OPTION_JOIN])
		take_contacts(loop, &options->token);
	addresses_save(addresses);
	/* They may have changed since the start, before there was a monitor. */
	detect(addresses);
	return addresses;
}

void addresses_close(struct addresses *addresses)
{
	addresses_save(addresses);
	event_free(addresses->notice);
	event_free(addresses->timer);
	if (addresses->monitor >= 0)
		close(addresses->monitor);
	free(addresses);
}

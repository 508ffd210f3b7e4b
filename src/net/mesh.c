/* Keeps the links that the core needs: it dials, replaces stuck links, and passes messages to the core. */
#include "copse/net/mesh.h"

#include "net/acceptor.h"
#include "net/prober.h"
#include "net/resolver.h"

#include <assert.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <uthash.h>

/* A round checks every link, this often. */
#define ROUND_INTERVAL MILLISECONDS(200)
/* A round may be this late, so that it shares a wake-up with a tick of the core. */
#define ROUND_SLACK MILLISECONDS(60)
#define REDIAL_FIRST MILLISECONDS(50)
/* Dial at least this often, so that links are back within a second of a partition's end. */
#define REDIAL_MAX MILLISECONDS(500)
/* Dial a member that has left only this often, since it dials us when it returns, if it can. */
#define REDIAL_ABSENT_MAX SECONDS(10)
/* A new link has this long for heartbeats to pass both ways, at 600 ms a trip. */
#define NEW_LINK_GRACE SECONDS(3)
/* A link that the core does not hear may be replaced once no bytes have arrived for this long. */
#define SILENCE_MAX MILLISECONDS(700)
/* A link that the core has not heard for this long is dropped, even if bytes trickle in. */
#define UNHEARD_MAX SECONDS(5)
/* After this long of refusals as a duplicate, the other process is alive: a dead one's link ends sooner. */
#define DUPLICATE_TIME SECONDS(7)
/* If this long passes between two such refusals, the time is counted anew. */
#define DUPLICATE_GAP SECONDS(3)
/* Keys are renewed this often, so that one stolen from memory decrypts no older traffic. */
#define KEY_TIME SECONDS(3600)
/* Keys are also renewed after this much. RFC 8446, section 5.5, allows AES-GCM over a thousand times as
 * much. */
#define KEY_BYTES (256 * MIB)

struct link {
	struct channel_owner owner;
	struct mesh *mesh;
	peer_id other;
	UT_hash_handle hh;
	struct channel *channel; /* NULL while down. */
	uint64_t nonce;
	usec up_at;
	bool heard;    /* The core has heard the member on this channel. */
	usec heard_at; /* When it last did, or when the channel came up. */
	usec active_at;
	usec keyed_at;          /* When the present keys began. */
	uint64_t keyed_traffic; /* channel_traffic() at `keyed_at`. */

	char *hints; /* NULL if there are none. */
	struct resolver resolver;
	usec next_dial, backoff;
	bool known;       /* The link has worked once, so that member has accepted this process. */
	uint32_t refusal; /* The last one logged. */
};

struct mesh {
	struct acceptor_callbacks callbacks;
	struct peer *peer;
	struct world *world;
	struct channel_group *group;
	struct acceptor *acceptor;
	struct prober *prober;
	struct link *links; /* A hash table. A member's entry lasts, and an edge's only while it is needed. */
	bool listens;
	uint64_t hints_version;

	uint32_t generation; /* This and `index` are the view's, at the last round. */
	uint64_t index;
	uint32_t roster_count; /* An edge that is forgotten waits to be told so. */
	uint64_t links_wanted; /* peer_links_wanted() at the last flush. */
	usec next_round;
	bool core_must_run;   /* A link has dropped, or a watched backlog has shrunk. */
	bool backlog_watched; /* The core has asked for a backlog since the queues last shrank. */

	enum mesh_status status;
	peer_id refuser;
	usec first_refused, last_refused;
};

static usec now_of(const struct mesh *mesh)
{
	return mesh->world->now(mesh->world);
}

static void log_link(const struct link *link, enum severity severity, const char *what)
{
	const struct peer *peer = link->mesh->peer;
	const struct view *view = peer_view(peer);
	bool on_demand =
		view_is_edge(view, link->other) || view_is_edge(view, peer_self(peer)) || view_is_large(view);
	char line[256];

	snprintf(line, sizeof(line), "link to %s: %s", peer_name_of(peer, link->other), what);
	link->mesh->world->log(link->mesh->world,
			       severity == SEVERITY_INFO && on_demand ? SEVERITY_DEBUG : severity, line);
}

static void drop(struct link *link, const char *why)
{
	struct mesh *mesh = link->mesh;

	log_link(link, SEVERITY_INFO, why);
	channel_close(link->channel);
	link->channel = NULL;
	prober_remove(mesh->prober, link->other);
	mesh->next_round = 0;
	mesh->core_must_run = true;
	peer_link_down(mesh->peer, link->other);
}

static const char *refusal_text(uint32_t refusal)
{
	switch (refusal) {
	case REFUSAL_VERSION:
		return "refused: its release and this one share no protocol version; upgrade the older";
	case REFUSAL_VOLUME:
		return "refused: it belongs to another volume";
	case REFUSAL_REMOVED:
		return "refused: this peer has been removed from the volume";
	case REFUSAL_DUPLICATE:
		return "refused: it still hears another daemon with this peer's key";
	default:
		return NULL; /* Crossed dials, or a member that has not heard of us yet. */
	}
}

static void note_refusal(struct link *link, uint32_t refusal)
{
	struct mesh *mesh = link->mesh;
	usec now = now_of(mesh);

	if (refusal_text(refusal) && refusal != link->refusal) {
		log_link(link, SEVERITY_WARNING, refusal_text(refusal));
		link->refusal = refusal;
	}
	if (view_is_edge(peer_view(mesh->peer), link->other))
		return; /* Only members decide about this peer. */
	if (refusal == REFUSAL_REMOVED) {
		mesh->status = MESH_REMOVED;
		mesh->refuser = link->other;
	}
	if (refusal != REFUSAL_DUPLICATE || link->known || mesh_status_is_final(mesh->status))
		return;
	if (mesh->status == MESH_OK)
		mesh->first_refused = now;
	mesh->last_refused = now;
	mesh->refuser = link->other;
	mesh->status = now - mesh->first_refused >= DUPLICATE_TIME ? MESH_DUPLICATE : MESH_MAYBE_DUPLICATE;
	link->next_dial = LESSER(link->next_dial, now + REDIAL_MAX);
}

static void on_received(struct channel_owner *owner, unsigned lane, struct buffer *message)
{
	struct link *link = CONTAINER_OF(owner, struct link, owner);
	struct handshake_message handshake;

	if (lane != LANE_HANDSHAKE) {
		int error = peer_receive(link->mesh->peer, link->other, message);

		if (error)
			drop(link, error == -EPROTO ? "down: it sent a malformed message"
						    : "down: it was silent too long");
		return;
	}
	if (handshake_decode(message, &handshake) && handshake.kind == HANDSHAKE_REFUSAL)
		note_refusal(link, handshake.refusal);
	drop(link, "down: it hung up");
}

static void on_active(struct channel_owner *owner)
{
	struct link *link = CONTAINER_OF(owner, struct link, owner);

	link->active_at = now_of(link->mesh);
	peer_link_active(link->mesh->peer, link->other);
}

static void on_broken(struct channel_owner *owner, int error)
{
	char why[128];

	snprintf(why, sizeof(why), "down: %s",
		 error == -ENOBUFS ? "it does not take what is sent" : strerror(-error));
	drop(CONTAINER_OF(owner, struct link, owner), why);
}

static struct link *find_link(const struct mesh *mesh, peer_id other)
{
	struct link *link;

	HASH_FIND(hh, mesh->links, &other, sizeof(other), link);
	return link;
}

static struct link *link_to(struct mesh *mesh, peer_id other)
{
	struct link *link = find_link(mesh, other);

	if (link)
		return link;
	link = allocate(sizeof(*link));
	link->owner =
		(struct channel_owner){.received = on_received, .active = on_active, .broken = on_broken};
	link->mesh = mesh;
	link->other = other;
	HASH_ADD(hh, mesh->links, other, sizeof(other), link);
	return link;
}

static void free_link(struct mesh *mesh, struct link *link)
{
	assert(mesh->links && (link == mesh->links) == !link->hh.prev);
	HASH_DEL(mesh->links, link);
	if (link->channel)
		channel_send_now(link->channel);
	channel_close(link->channel);
	resolver_clear(&link->resolver);
	free(link->hints);
	free(link);
}

static struct channel *channel_to(const struct mesh *mesh, peer_id other)
{
	const struct link *link = find_link(mesh, other);

	return link ? link->channel : NULL;
}

const char *mesh_hints(const struct mesh *mesh, peer_id member)
{
	const struct link *link = find_link(mesh, member);

	return link && link->hints ? link->hints : "";
}

static void set_hints(struct link *link, const char *hints)
{
	if (strcmp(hints, mesh_hints(link->mesh, link->other)) == 0)
		return;
	free(link->hints);
	link->hints = duplicate(hints, strlen(hints) + 1);
	link->mesh->hints_version++;
}

/* When the list is full, the hints that were added earliest are dropped, but the first in the list stays. */
void mesh_add_hints(struct mesh *mesh, peer_id member, const char *addresses)
{
	const char *rest = mesh_hints(mesh, member);
	char hints[ADDRESSES_MAX + 1] = "";
	struct address first;

	if (address_next(&rest, DEFAULT_PORT, &first) == 0)
		address_append(hints, &first);
	address_merge(hints, addresses);
	address_merge(hints, rest);
	set_hints(link_to(mesh, member), hints);
}

uint64_t mesh_hints_version(const struct mesh *mesh)
{
	return mesh->hints_version;
}

/* Keep the link's remote address as the member's hint. A member that dialled is assumed to listen on the port
 * that it advertises, which may reach the view only later. One that advertises nothing does not listen. */
static void note_remote(struct link *link)
{
	const char *list = view_member(peer_view(link->mesh->peer), link->other)->profile.addresses;
	char text[ADDRESS_TEXT_MAX];
	struct address advertised;
	union endpoint endpoint;

	if (address_next(&list, DEFAULT_PORT, &advertised) < 0 || !channel_remote(link->channel, &endpoint))
		return;
	struct address remote = address_of(&endpoint);

	if (address_scope(&remote) <= SCOPE_HOST)
		return;
	if (remote.port == 0)
		remote.port = advertised.port;
	address_format(&remote, text);
	set_hints(link, text);
}

/* Whether the link is up and needs no replacement. After a partition, TCP's backoff may stall it for seconds,
 * so a new connection is tried well before the old one is dropped. */
static bool is_healthy(struct link *link, usec now)
{
	struct mesh *mesh = link->mesh;

	if (!link->channel)
		return false;
	if (!peer_hears_directly(mesh->peer, link->other))
		return now - link->active_at < (link->heard ? SILENCE_MAX : NEW_LINK_GRACE);
	link->heard = link->known = true;
	link->heard_at = now;
	link->backoff = link->next_dial = 0;
	link->refusal = REFUSAL_NONE;
	return true;
}

static bool on_needs_link(struct acceptor_callbacks *callbacks, peer_id other)
{
	struct mesh *mesh = CONTAINER_OF(callbacks, struct mesh, callbacks);

	return !is_healthy(link_to(mesh, other), now_of(mesh));
}

static enum handshake_refusal on_check_hello(struct acceptor_callbacks *callbacks, peer_id other,
					     const struct handshake_message *hello)
{
	struct link *link = link_to(CONTAINER_OF(callbacks, struct mesh, callbacks), other);

	if (on_needs_link(callbacks, other))
		return REFUSAL_NONE;
	if (hello->nonce != link->nonce)
		return REFUSAL_DUPLICATE;
	/* TCP can be stuck in one direction only, so the other side may need a link while ours looks healthy.
	 * But if it says so before the link is heard, or before the link can have been silent for long, the
	 * dials just crossed. */
	bool established = link->heard && now_of(link->mesh) - link->up_at >= SILENCE_MAX;

	return hello->needs_link && established ? REFUSAL_NONE : REFUSAL_LINKED;
}

static void on_linked(struct acceptor_callbacks *callbacks, peer_id other,
		      const struct handshake_message *hello, struct channel *channel)
{
	struct mesh *mesh = CONTAINER_OF(callbacks, struct mesh, callbacks);
	struct link *link = link_to(mesh, other);
	char up[sizeof("up, in protocol version 4294967295")];

	if (link->channel)
		drop(link, "down: a new connection takes its place");
	link->channel = channel;
	link->nonce = hello->nonce;
	link->heard = false;
	link->keyed_traffic = 0;
	link->up_at = link->keyed_at = link->heard_at = link->active_at = now_of(mesh);
	channel_trust(channel, &link->owner);
	note_remote(link);
	if (mesh->listens && !channel_dialled(channel) && !view_is_edge(peer_view(mesh->peer), other))
		prober_add(mesh->prober, other);
	snprintf(up, sizeof(up), "up, in protocol version %u", handshake_version(hello));
	log_link(link, SEVERITY_INFO, up);
	peer_link_up(mesh->peer, other);
}

static void on_refused(struct acceptor_callbacks *callbacks, peer_id other, uint32_t refusal)
{
	note_refusal(link_to(CONTAINER_OF(callbacks, struct mesh, callbacks), other), refusal);
}

static void dial(struct link *link, usec now)
{
	struct mesh *mesh = link->mesh;
	const struct view *view = peer_view(mesh->peer);
	bool absent = (view_member(view, link->other)->state == MEMBER_LEFT && mesh->listens &&
		       !view_is_edge(view, peer_self(mesh->peer))) ||
		      mesh->status == MESH_REMOVED;
	usec most = absent ? REDIAL_ABSENT_MAX : REDIAL_MAX;
	char addresses[2 * (ADDRESSES_MAX + 1)];
	struct endpoints endpoints;

	snprintf(addresses, sizeof(addresses), "%s,%s", peer_addresses_of(mesh->peer, link->other),
		 mesh_hints(mesh, link->other));
	resolver_get(&link->resolver, addresses, now, &endpoints);
	for (unsigned i = 0; i < endpoints.count; i++)
		acceptor_dial(mesh->acceptor, link->other, &endpoints.at[i]);
	link->backoff = LESSER(GREATER(2 * link->backoff, REDIAL_FIRST), most);
	link->next_dial = now + link->backoff;
}

static void drop_removed(struct link *link)
{
	/* The view that tells the member of its removal may still be queued, and the refusal would overtake
	 * it. */
	channel_send_now(link->channel);
	handshake_refuse(link->channel, REFUSAL_REMOVED);
	channel_send_now(link->channel);
	drop(link, "down: it has been removed");
}

/* The other side must get the last heartbeat, which says that this side has all that it was sent. */
static void put_to_rest(struct link *link)
{
	channel_send_now(link->channel);
	drop(link, "down: it is not in use");
}

/* Traffic in both directions counts, since a peer of release 0.1.0 changes its keys only when it is asked
 * to. */
static void renew_keys_if_due(struct link *link, usec now)
{
	uint64_t traffic = channel_traffic(link->channel);

	if (now - link->keyed_at < KEY_TIME && traffic - link->keyed_traffic < KEY_BYTES)
		return;
	link->keyed_at = now;
	link->keyed_traffic = traffic;
	channel_renew_keys(link->channel);
	log_link(link, SEVERITY_DEBUG, "renewing its keys");
}

static void maintain_link(struct link *link, bool view_changed, usec now)
{
	struct mesh *mesh = link->mesh;
	enum link_need need = peer_link_need(mesh->peer, link->other);

	if (need == NEED_REFUSE || need == NEED_CLOSE) {
		if (link->channel)
			(need == NEED_REFUSE ? drop_removed : put_to_rest)(link);
		return;
	}
	bool healthy = is_healthy(link, now);

	if (link->channel && now - link->heard_at >= UNHEARD_MAX) {
		drop(link, "down: nothing is heard");
		return;
	}
	if (link->channel)
		renew_keys_if_due(link, now);
	if (healthy && view_changed)
		note_remote(link);
	if (need != NEED_DIAL)
		link->backoff = link->next_dial = 0;
	if (healthy || need != NEED_DIAL || !*peer_addresses_of(mesh->peer, link->other))
		return;
	if (view_changed || now >= link->next_dial)
		dial(link, now);
	mesh->next_round = LESSER(mesh->next_round, link->next_dial);
}

/* Whether the last refusal no longer applies. A recovery on this peer removes the member that refused it as
 * removed, and that member's refusal then no longer counts. */
static bool refusal_is_over(const struct mesh *mesh, usec now)
{
	if (mesh->status == MESH_REMOVED) {
		const struct member *refuser = view_member(peer_view(mesh->peer), mesh->refuser);

		return !refuser || refuser->state == MEMBER_REMOVED;
	}
	return mesh->status == MESH_MAYBE_DUPLICATE && now - mesh->last_refused > DUPLICATE_GAP;
}

static void run_round(struct mesh *mesh, bool view_changed, usec now)
{
	struct link *link, *next;

	mesh->next_round = now + ROUND_INTERVAL;
	if (refusal_is_over(mesh, now))
		mesh->status = MESH_OK;
	acceptor_sweep(mesh->acceptor, now);
	HASH_ITER (hh, mesh->links, link, next) {
		maintain_link(link, view_changed, now);
		if (!link->channel && link->other > MEMBERS_MAX &&
		    peer_link_need(mesh->peer, link->other) != NEED_DIAL)
			free_link(mesh, link);
	}
	prober_run(mesh->prober, view_changed, now);
}

/* A link on demand is dialled at once, and not at the next round. */
static void dial_new(struct mesh *mesh, usec now)
{
	const peer_id *others;
	uint32_t count = peer_links(mesh->peer, &others);

	mesh->links_wanted = peer_links_wanted(mesh->peer);
	for (uint32_t i = 0; i < count; i++) {
		if (peer_link_need(mesh->peer, others[i]) != NEED_DIAL ||
		    !*peer_addresses_of(mesh->peer, others[i]))
			continue;
		struct link *link = link_to(mesh, others[i]);

		if (!link->channel && now >= link->next_dial)
			maintain_link(link, false, now);
	}
}

usec mesh_flush(struct mesh *mesh, usec now)
{
	const struct view *view = peer_view(mesh->peer);
	struct view_version version = view_version_for_edges(view);
	bool view_changed = version.generation != mesh->generation || version.index != mesh->index;

	mesh->core_must_run = false;
	mesh->generation = view->generation;
	mesh->index = version.index;
	if (mesh->roster_count > view->roster.count)
		mesh->next_round = 0;
	mesh->roster_count = view->roster.count;
	bool round = view_changed || now >= mesh->next_round;

	if (round)
		run_round(mesh, view_changed, now);
	if (round || mesh->links_wanted != peer_links_wanted(mesh->peer))
		dial_new(mesh, now);
	if (channel_group_flush(mesh->group) && mesh->backlog_watched) {
		mesh->backlog_watched = false;
		mesh->core_must_run = true;
	}
	return mesh->core_must_run ? now : mesh->next_round + ROUND_SLACK;
}

/* The short delay limits the rate of dials on a host whose interfaces change all the time. */
void mesh_redial(struct mesh *mesh)
{
	usec soon = now_of(mesh) + REDIAL_FIRST;

	for (struct link *link = mesh->links; link; link = link->hh.next) {
		link->backoff = 0;
		link->next_dial = LESSER(link->next_dial, soon);
	}
	mesh->next_round = LESSER(mesh->next_round, soon);
}

void mesh_send(struct mesh *mesh, peer_id to, enum lane lane, struct buffer *message)
{
	struct channel *channel = channel_to(mesh, to);

	if (channel)
		channel_send(channel, lane, message);
}

size_t mesh_backlog(struct mesh *mesh, peer_id to, enum lane lane)
{
	struct channel *channel = channel_to(mesh, to);

	mesh->backlog_watched = true;
	return channel ? channel_backlog(channel, lane) : 0;
}

bool mesh_cannot_dial(const struct mesh *mesh, peer_id other)
{
	return prober_cannot_dial(mesh->prober, other);
}

enum mesh_status mesh_status(const struct mesh *mesh, peer_id *by)
{
	*by = mesh->refuser;
	return mesh->status;
}

struct mesh *mesh_open(struct event_base *base, const struct identity *identity, int listener,
		       struct peer *peer, struct world *world)
{
	struct mesh *mesh = allocate(sizeof(*mesh));

	mesh->callbacks = (struct acceptor_callbacks){on_needs_link, on_check_hello, on_linked, on_refused};
	mesh->peer = peer;
	mesh->world = world;
	mesh->listens = listener >= 0;
	mesh->group = channel_group_new(base, identity);
	mesh->acceptor = acceptor_new(base, mesh->group, listener, peer, world, &mesh->callbacks);
	mesh->prober = prober_new(mesh->group, peer, world);
	return mesh;
}

void mesh_close(struct mesh *mesh)
{
	prober_free(mesh->prober);
	acceptor_free(mesh->acceptor);
	while (mesh->links)
		free_link(mesh, mesh->links);
	channel_group_free(mesh->group);
	free(mesh);
}

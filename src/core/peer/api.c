/* The functions of peer.h and status.h that one module answers. Each passes its call on to that module. */
#include "copse/core/peer/status.h"
#include "core/peer/peer_state.h"
#include "core/replica/policy.h"
#include <errno.h>

bool peer_hears(const struct peer *peer, peer_id other)
{
	return contacts_reach(&peer->contacts, other);
}

bool peer_hears_directly(const struct peer *peer, peer_id other)
{
	return route_is_direct(&peer->routes, other) || route_reports_hung(&peer->routes, other);
}

void peer_hear_removed(struct peer *peer, peer_id from)
{
	session_hear_removed(&peer->session, from);
}

void peer_set_addresses(struct peer *peer, const char *addresses)
{
	if (peer->subscription.shares)
		address_book_put(&peer->book, peer->env.self, view_name(peer->env.view, peer->env.self),
				 addresses);
	else
		membership_set_addresses(&peer->membership, addresses);
}

void peer_link_up(struct peer *peer, peer_id other)
{
	routes_link_up(&peer->routes, other);
}

enum link_need peer_link_need(const struct peer *peer, peer_id other)
{
	return routes_link_need(&peer->routes, other);
}

uint32_t peer_links(const struct peer *peer, const peer_id **others)
{
	*others = peer->contacts.active.ids;
	return peer->contacts.active.count;
}

uint64_t peer_links_wanted(const struct peer *peer)
{
	return peer->contacts.links_wanted;
}

const char *peer_addresses_of(const struct peer *peer, peer_id other)
{
	return address_book_addresses(&peer->book, other);
}

const char *peer_name_of(const struct peer *peer, peer_id other)
{
	return address_book_name(&peer->book, other);
}

struct buffer *peer_credentials(const struct peer *peer)
{
	struct certificate certificate = peer->fleet.enrolment.certificate;
	struct wire wire = wire_writer();

	if (peer->contacts.is_edge)
		wire_u32(&wire, &(peer_id){peer->env.self});
	if (certificate.issuer)
		wire_certificate(&wire, &certificate);
	return wire_finish(&wire);
}

int peer_identify(struct peer *peer, const uint8_t key[KEY_SIZE], struct slice credentials, peer_id *other)
{
	struct wire wire = wire_reader(credentials);
	struct certificate certificate;
	peer_id claimed;

	wire_u32(&wire, &claimed);
	wire_certificate(&wire, &certificate);
	*other = view_find_key(peer->env.view, key);
	if (!*other && fleet_active(&peer->fleet) && wire_done(&wire) &&
	    certificate_proves(&peer->env, &certificate, claimed, key))
		*other = claimed;
	if (!*other)
		return !peer->contacts.is_edge && view_edge_is_gone(peer->env.view, claimed) ? -EKEYREVOKED
											     : -ENOKEY;
	return *other == peer->env.self ? -ENOKEY : routes_refuse(&peer->routes, *other) ? -EKEYREVOKED : 0;
}

void peer_link_down(struct peer *peer, peer_id other)
{
	routes_link_down(&peer->routes, other);
}

void peer_set_undialable(struct peer *peer, peer_id other, bool undialable)
{
	struct contact *contact = contacts_find(&peer->contacts, other);

	if (contact)
		contact->undialable = undialable;
}

void peer_link_active(struct peer *peer, peer_id other)
{
	routes_link_active(&peer->routes, other);
}

int peer_receive(struct peer *peer, peer_id from, struct buffer *bytes)
{
	return routes_receive(&peer->routes, from, bytes);
}

void peer_cancel(struct peer *peer, struct call *call)
{
	calls_cancel(&peer->calls, call);
}

void peer_change(struct peer *peer, const struct change *change, struct call *call)
{
	requests_start(&peer->requests, change, call);
}

void peer_fsync(struct peer *peer, file_id file, struct call *call)
{
	fsync_start(&peer->fsyncs, file, call);
}

void peer_note_use(struct peer *peer, file_id file)
{
	struct eviction_item *item = eviction_queue_find(&peer->cache.queue, file);

	if (item)
		eviction_queue_use(&peer->cache.queue, item);
}

void peer_note_read(struct peer *peer)
{
	read_flush_want(&peer->read_flush);
}

bool peer_lock_conflict(struct peer *peer, file_id file, const struct lock *wanted, struct lock *found)
{
	bool conflict = grants_conflict(&peer->grants, file, wanted, found);

	/* The view of an idle edge may be too old to show that the holder's session has ended. */
	if (conflict)
		council_attend(&peer->council);
	return conflict;
}

enum lock_status peer_lock_status(const struct peer *peer, file_id file, uint32_t space, uint64_t owner)
{
	return grants_status(&peer->grants, file, space, owner);
}

void peer_fetch(struct peer *peer, file_id file, uint64_t offset, size_t size, bool damaged,
		struct call *call)
{
	range_fetch_for_read(&peer->range_fetches, file, offset, size, damaged, call);
}

void peer_fetch_name(struct peer *peer, file_id directory, struct slice name, struct call *call)
{
	query_name(&peer->queries, directory, name, call);
}

void peer_fetch_xattr(struct peer *peer, file_id file, struct slice name, struct call *call)
{
	query_xattr(&peer->queries, file, name, call);
}

void peer_fetch_holes(struct peer *peer, file_id file, struct call *call)
{
	query_holes(&peer->queries, file, call);
}

void peer_fetch_entries(struct peer *peer, file_id directory, uint64_t after, struct call *call)
{
	query_entries(&peer->queries, directory, after, call);
}

void peer_pin(struct peer *peer, file_id file, bool undo, struct call *call)
{
	pinning_start(&peer->pinning, file, undo, call);
}

void peer_scrub(struct peer *peer, struct scrub *scrub)
{
	scrub_start(&peer->scrubber, scrub);
}

void peer_invite(struct peer *peer, const uint8_t digest[DIGEST_SIZE], const struct invitation_terms *terms,
		 struct call *call)
{
	admission_invite(&peer->admission, digest, terms, call);
}

void peer_admit(struct peer *peer, const uint8_t digest[DIGEST_SIZE], const struct profile *profile,
		struct call *call)
{
	admission_admit(&peer->admission, digest, profile, call);
}

void peer_remove(struct peer *peer, peer_id other, bool at_once, struct call *call)
{
	removal_start(&peer->removals, other, at_once, call);
}

void peer_set_min_copies(struct peer *peer, uint32_t copies, struct call *call)
{
	admission_set_min_copies(&peer->admission, copies, call);
}

void peer_recover(struct peer *peer, struct call *call)
{
	recovery_start(&peer->recovery, call);
}

bool status_at_risk(struct peer *peer, peer_id root)
{
	return recovery_loses_writes(&peer->recovery, root);
}

void peer_observe(struct peer *peer, struct observer *observer)
{
	peer->replica.observer = observer;
}

peer_id peer_self(const struct peer *peer)
{
	return peer->env.self;
}

const struct capabilities *peer_capabilities(const struct peer *peer)
{
	return peer->env.role;
}

const struct view *peer_view(const struct peer *peer)
{
	return peer->env.view;
}

struct replica *peer_replica(struct peer *peer)
{
	return &peer->replica;
}

uint32_t peer_losses(const struct peer *peer)
{
	return peer->streams.losses;
}

session_id peer_session(const struct peer *peer)
{
	return peer->session.id;
}

bool peer_readable(const struct peer *peer)
{
	return replica_readable(&peer->replica);
}

struct volume_space status_of_space(struct peer *peer, file_id file)
{
	struct file_policy in_force = policy_in_force(&peer->replica, peer->env.view, file);

	return space_of_volume(&peer->space, &in_force.policy);
}

int status_of_policy(struct peer *peer, file_id file, struct slice name, char text[POLICY_TEXT_MAX])
{
	return policy_describe(&peer->replica, peer->env.view, file, name, text);
}

#include "core/peer/state.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

#define ASK_AGAIN SECONDS(2) /* The edge may have had to forget the answer before the call saw it. */

struct inquiring {
	struct pending pending;
	struct inquiry inquiry;
	uint64_t after; /* Of a listing; or how far the holes are known. */
	bool answered;  /* For holes. */
	uint64_t stay;  /* In which it was asked. */
	usec due;
	uint8_t name[FILE_NAME_MAX];
};

/* The cookie from which to list, or 0 if that is not needed. */
static uint64_t first_lacking(struct replica *replica, const struct inquiring *inquiring)
{
	struct inode directory;
	struct entry entry;

	if (replica_stat(replica, inquiring->inquiry.file, &directory) != 0 || !S_ISDIR(directory.mode) ||
	    (replica_next_entry(replica, directory.id, inquiring->after, &entry) &&
	     entry.cookie < directory.lacking))
		return 0;
	return directory.lacking;
}

/* Returns whether anything is still missing, and from where on. */
static bool is_open(struct replica *replica, const struct inquiring *inquiring, uint64_t *cookie)
{
	const struct inquiry *inquiry = &inquiring->inquiry;
	struct entry entry;
	struct slice value;

	*cookie = inquiry->kind == INQUIRY_LISTING ? first_lacking(replica, inquiring) : inquiring->after;
	if (inquiry->kind == INQUIRY_NAME)
		return replica_lookup(replica, inquiry->file, inquiry->name, &entry) == -ENOMEDIUM;
	if (inquiry->kind == INQUIRY_XATTR)
		return replica_xattr(replica, inquiry->file, inquiry->name, &value) == -ENOMEDIUM;
	return inquiry->kind == INQUIRY_LISTING
		       ? *cookie != 0
		       : !inquiring->answered && !replica_knows_holes(replica, inquiry->file);
}

static int step_inquiry(struct peer *peer, struct pending *pending)
{
	struct inquiring *inquiring = CONTAINER_OF(pending, struct inquiring, pending);
	struct inquiry *inquiry = &inquiring->inquiry;
	uint64_t cookie;

	if (!peer->replica.borrowed || !is_open(&peer->replica, inquiring, &cookie))
		return 0;
	if (!guest_host(peer))
		return guest_may_attach(peer) ? CALL_WAITS : -EHOSTUNREACH;
	calls_advance(peer, pending);
	if (cookie != inquiry->cookie || guest_receiving(peer))
		calls_prolong(peer, pending);
	if (cookie == inquiry->cookie && inquiring->stay == peer->stay.number &&
	    (peer->now < inquiring->due || guest_receiving(peer)))
		return CALL_WAITS;
	inquiry->cookie = cookie;
	inquiring->stay = peer->stay.number;
	inquiring->due = peer->now + ASK_AGAIN;
	guest_inquire(peer, inquiry);
	return CALL_WAITS;
}

static const struct call_type inquiry_type = {.step = step_inquiry, .timeout_error = -ETIMEDOUT};

void inquiries_note_holes(struct peer *peer, const struct tiding *listed)
{
	struct pending *pending;

	TAILQ_FOREACH (pending, &peer->calls.waiting, link) {
		struct inquiring *inquiring = CONTAINER_OF(pending, struct inquiring, pending);

		if (pending->type == &inquiry_type && inquiring->inquiry.file == listed->file &&
		    inquiring->after == listed->from) {
			inquiring->after = listed->to;
			inquiring->answered = listed->to == 0;
		}
	}
}

static void inquire(struct peer *peer, struct inquiring draft, struct call *call)
{

	struct inquiring *inquiring = duplicate(&draft, sizeof(draft));

	inquiring->inquiry.name.data = inquiring->name;
	peer_read_clock(peer);
	calls_add(peer, &inquiry_type, &inquiring->pending, call);
	peer_wake(peer, peer->now);
}

static void inquire_by_name(struct peer *peer, enum inquiry_kind kind, file_id file, struct slice name,
			    struct call *call)
{
	struct inquiring draft = {
		.inquiry = {.kind = kind, .file = file, .name.size = LESSER(name.size, FILE_NAME_MAX)}};

	memcpy(draft.name, name.data, draft.inquiry.name.size);
	inquire(peer, draft, call);
}

void peer_fetch_name(struct peer *peer, file_id directory, struct slice name, struct call *call)
{
	inquire_by_name(peer, INQUIRY_NAME, directory, name, call);
}

void peer_fetch_xattr(struct peer *peer, file_id file, struct slice name, struct call *call)
{
	inquire_by_name(peer, INQUIRY_XATTR, file, name, call);
}

void peer_fetch_entries(struct peer *peer, file_id directory, uint64_t after, struct call *call)
{
	inquire(peer,
		(struct inquiring){.inquiry = {.kind = INQUIRY_LISTING, .file = directory}, .after = after},
		call);
}

void peer_fetch_holes(struct peer *peer, file_id file, struct call *call)
{
	inquire(peer, (struct inquiring){.inquiry = {.kind = INQUIRY_HOLES, .file = file}}, call);
}

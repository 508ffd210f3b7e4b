/* The part of a stand-in for the core that the tests of links share. It wants a link to every member of
 * peer_view(), and knows no edges. */
#include "copse/core/peer/peer.h"

#include <errno.h>

#define MEMBERS_IN_TESTS 16

uint32_t peer_links(const struct peer *peer, const peer_id **others)
{
	static peer_id ids[MEMBERS_IN_TESTS];
	uint32_t count = 0;

	for (peer_id other = 1; other <= LESSER(peer_view(peer)->member_count, MEMBERS_IN_TESTS); other++)
		if (other != peer_self(peer))
			ids[count++] = other;
	*others = ids;
	return count;
}

uint64_t peer_links_wanted(const struct peer *peer)
{
	return peer_view(peer)->member_count;
}

enum link_need peer_link_need(const struct peer *peer, peer_id other)
{
	const struct member *member = view_member(peer_view(peer), other);

	return member && member->state != MEMBER_REMOVED ? NEED_DIAL : NEED_REFUSE;
}

const char *peer_addresses_of(const struct peer *peer, peer_id other)
{
	return view_member(peer_view(peer), other)->profile.addresses;
}

const char *peer_name_of(const struct peer *peer, peer_id other)
{
	return view_name(peer_view(peer), other);
}

struct buffer *peer_credentials(const struct peer *peer)
{
	(void)peer;
	return buffer_new(0);
}

int peer_identify(struct peer *peer, const uint8_t key[KEY_SIZE], struct slice credentials, peer_id *other)
{
	(void)credentials;
	*other = view_find_key(peer_view(peer), key);
	if (!*other || *other == peer_self(peer))
		return -ENOKEY;
	return peer_link_need(peer, *other) == NEED_REFUSE ? -EKEYREVOKED : 0;
}

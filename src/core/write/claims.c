/* Claims files for a stream, and sends for those that are elsewhere. */
#include "core/write/claims.h"

#include "core/peer/peer_state.h"
#include "core/stream/stability.h"

#define CLAIM_TIME MILLISECONDS(200) /* Renewed in every run while the change waits. */

static void claim(struct peer *peer, file_id file, stream_id stream)
{
	struct claim *claims = peer->ordering.claims, *slot = &claims[0];

	for (size_t i = 0; i < CLAIMS; i++) {
		if (claims[i].file == file && claims[i].stream == stream) {
			slot = &claims[i];
			break;
		}
		if (claims[i].until < slot->until)
			slot = &claims[i];
	}
	*slot = (struct claim){file, stream, peer->now + CLAIM_TIME};
}

void claims_release(struct ordering *ordering, stream_id stream)
{
	for (size_t i = 0; i < CLAIMS; i++)
		if (ordering->claims[i].stream == stream)
			ordering->claims[i].until = 0;
}

bool claims_block(const struct peer *peer, const struct inode *inode, stream_id against)
{
	for (size_t i = 0; i < CLAIMS && inode->stream < against; i++) {
		const struct claim *held = &peer->ordering.claims[i];

		if (held->file == inode->id && held->stream == inode->stream && held->until > peer->now)
			return true;
	}
	return false;
}

bool claims_settled(struct peer *peer, struct stream *stream, const struct inode *inode)
{
	if (inode->stamp.stream == stream->id || stamp_equal(inode->stamp, inode->created))
		return true;
	bool kept = root_keepers_have(peer, stream, inode->stamp);

	return stamp_make_stable(peer, inode->stamp) && kept;
}

bool claims_obtain(struct peer *peer, struct stream *stream, const struct inode *inode)
{
	claim(peer, inode->id, stream->id);
	if (inode->stream == stream->id)
		return claims_settled(peer, stream, inode);
	requests_move(peer, inode->id, stream->id);
	return false;
}

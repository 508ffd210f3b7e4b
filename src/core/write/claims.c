/* Claims files for a stream, and sends for those that are elsewhere. */
#include "core/write/claims.h"

#include "core/stream/stability.h"

#define CLAIM_TIME MILLISECONDS(200) /* Renewed in every run while the change waits. */

static void claim(struct claims *claims, file_id file, stream_id stream)
{
	struct claim *table = claims->table, *slot = &table[0];

	for (size_t i = 0; i < CLAIMS; i++) {
		if (table[i].file == file && table[i].stream == stream) {
			slot = &table[i];
			break;
		}
		if (table[i].until < slot->until)
			slot = &table[i];
	}
	*slot = (struct claim){file, stream, claims->env->now + CLAIM_TIME};
}

void claims_release(struct claims *claims, stream_id stream)
{
	for (size_t i = 0; i < CLAIMS; i++)
		if (claims->table[i].stream == stream)
			claims->table[i].until = 0;
}

bool claims_block(const struct claims *claims, const struct inode *inode, stream_id against)
{
	for (size_t i = 0; i < CLAIMS && inode->stream < against; i++) {
		const struct claim *held = &claims->table[i];

		if (held->file == inode->id && held->stream == inode->stream &&
		    held->until > claims->env->now)
			return true;
	}
	return false;
}

bool claims_settled(struct claims *claims, struct stream *stream, const struct inode *inode)
{
	if (inode->stamp.stream == stream->id || stamp_equal(inode->stamp, inode->created))
		return true;
	bool kept = root_keepers_have(stream, inode->stamp);

	return stamp_make_stable(claims->streams, inode->stamp) && kept;
}

bool claims_obtain(struct claims *claims, struct stream *stream, const struct inode *inode)
{
	claim(claims, inode->id, stream->id);
	if (inode->stream == stream->id)
		return claims_settled(claims, stream, inode);
	claims->move(claims, inode->id, stream->id);
	return false;
}

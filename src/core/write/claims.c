/* Keeps the table of claims, and requests the moves of files that are in other streams. */
#include "core/write/claims.h"

#include "core/stream/stability.h"

#define CLAIM_TIME MILLISECONDS(200) /* A change that waits repeats its claims in every run. */

/* Extend the same claim, or else replace the one that ends first. */
static void add_claim(struct claims *claims, file_id file, stream_id stream)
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

bool claims_block_move(const struct claims *claims, const struct inode *inode, stream_id target)
{
	for (size_t i = 0; i < CLAIMS && inode->stream < target; i++) {
		const struct claim *each = &claims->table[i];

		if (each->file == inode->id && each->stream == inode->stream &&
		    each->until > claims->env->now)
			return true;
	}
	return false;
}

bool claims_move_settled(struct claims *claims, struct stream *stream, const struct inode *inode)
{
	if (inode->stamp.stream == stream->id || stamp_equal(inode->stamp, inode->created))
		return true;
	bool keepers_have = root_keepers_have(stream, inode->stamp);

	return stamp_make_stable(claims->streams, inode->stamp) && keepers_have;
}

bool claims_obtain(struct claims *claims, struct stream *stream, const struct inode *inode)
{
	add_claim(claims, inode->id, stream->id);
	if (inode->stream == stream->id)
		return claims_move_settled(claims, stream, inode);
	claims->move(claims, inode->id, stream->id);
	return false;
}

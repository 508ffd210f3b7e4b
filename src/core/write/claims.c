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

/* The sum of the positions grows with time, and is much the same on all peers whatever their clocks say. */
uint64_t claims_new_rank(const struct streams *streams)
{
	uint64_t sum = 0;

	for (stream_id id = 1; id <= streams->applied.count; id++)
		sum += vector_get(&streams->applied, id);
	return GREATER(sum, 1);
}

static uint64_t rank_of(const struct stream *stream)
{
	return stream->env->now < stream->root_state->rank_until ? stream->root_state->rank : 0;
}

void claims_note_wait(struct claims *claims, struct stream *stream, const struct change *change)
{
	add_claim(claims, change->file, stream->id);
	if (rank_of(stream) && rank_of(stream) < change->rank)
		return;
	stream->root_state->rank = change->rank;
	stream->root_state->rank_until = stream->env->now + CLAIM_TIME;
}

void claims_release(struct claims *claims, struct stream *stream, uint64_t rank)
{
	if (rank_of(stream) && rank_of(stream) != rank)
		return;
	stream->root_state->rank_until = 0;
	for (size_t i = 0; i < CLAIMS; i++)
		if (claims->table[i].stream == stream->id)
			claims->table[i].until = 0;
}

static bool comes_first(const struct stream *stream, const struct change *move)
{
	uint64_t own = rank_of(stream);

	if (own == move->rank)
		return stream->id < move->stream;
	return own && (!move->rank || own < move->rank);
}

bool claims_cover(const struct claims *claims, const struct inode *inode)
{
	for (size_t i = 0; i < CLAIMS; i++) {
		const struct claim *each = &claims->table[i];

		if (each->file == inode->id && each->stream == inode->stream &&
		    each->until > claims->env->now)
			return true;
	}
	return false;
}

bool claims_block_move(const struct claims *claims, const struct inode *inode, const struct change *move)
{
	return claims_cover(claims, inode) && comes_first(streams_get(claims->streams, inode->stream), move);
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
	claims->move(claims, inode->id, stream->id, rank_of(stream));
	return false;
}

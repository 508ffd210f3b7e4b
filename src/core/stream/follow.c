/* A file's tree is its stream's, less the peers that neither hold the file nor have a descendant that does.
 * Each node tells its parent how many follow a file in its subtree. One that has evicted the content keeps
 * its children's counts, and so still passes their updates on: the path cache of Forsyth and Daudjee. */
#include "core/peer/state.h"

#include <errno.h>

#define FOLLOWS_MAX (1U << 18) /* On one edge. A file beyond them is fetched after each write. */
#define NEWS_BYTES (64 * KIB)  /* A message is sent once it has more. */

static void add_news(struct peer *peer, struct stream *stream, file_id file, uint32_t count)
{
	struct tree *tree = &stream->tree;

	if (!tree->parent)
		return;
	if (!tree->follow_news.out)
		tree->follow_news = wire_writer();
	wire_u64(&tree->follow_news, &file);
	wire_u32(&tree->follow_news, &count);
	if (tree->follow_news.out->size > NEWS_BYTES)
		follow_run(peer, stream);
}

static void record_count(struct tally *tally, file_id file, uint32_t count)
{
	if (tally_size(tally) < FOLLOWS_MAX || tally_get(tally, file))
		tally_set(tally, file, count);
}

void follow_review(struct peer *peer, struct stream *stream, file_id file)
{
	struct tree *tree = &stream->tree;
	struct inode inode;
	uint32_t count = 0, before = tally_get(&tree->follows, file);

	if (replica_stat(&peer->replica, file, &inode) == 0 && inode.stream == stream->id)
		count = holding_follows(peer, &inode) + hosting_followers(peer, file, NULL, 0);
	for (uint32_t i = 0; i < tree->child_count; i++)
		count += tally_get(&tree->children[i].follows, file);
	if (peer_role(peer) == ROLE_EDGE) {
		if (!count)
			guest_inquire(peer, &(struct inquiry){.kind = INQUIRY_UNFOLLOW, .file = file});
		return;
	}
	record_count(&tree->follows, file, LESSER(count, MEMBERS_MAX));
	if (tally_get(&tree->follows, file) == before)
		return;
	add_news(peer, stream, file, tally_get(&tree->follows, file));
	peer_wake(peer, peer->now);
}

void follow_restate(struct peer *peer, struct stream *stream)
{
	struct tree *tree = &stream->tree;

	for (const struct mark *mark = tree->follows.marks; mark; mark = mark->hh.next)
		add_news(peer, stream, mark->file, mark->count);
}

void follow_run(struct peer *peer, struct stream *stream)
{
	struct tree *tree = &stream->tree;

	if (!tree->follow_news.out)
		return;
	struct buffer *news = wire_finish(&tree->follow_news);

	tree->follow_news = (struct wire){0};
	route_send(peer, tree->parent,
		   &(struct message){.kind = MESSAGE_FOLLOW,
				     .stream = stream->id,
				     .number = tree->number,
				     .bytes = buffer_slice(news)});
	buffer_release(news);
}

int follow_receive(struct peer *peer, struct stream *stream, peer_id from, const struct message *message)
{
	struct child *child = tree_child(&stream->tree, from);
	struct wire news = wire_reader(message->bytes);

	while (child && child->number == message->number && news.rest.size) {
		file_id file;
		uint32_t count;

		wire_u64(&news, &file);
		wire_bounded(&news, &count, MEMBERS_MAX);
		record_count(&child->follows, file, count);
		follow_review(peer, stream, file);
	}
	return news.failed ? -EPROTO : 0;
}

void follow_forget(struct peer *peer, struct stream *stream, struct tally *follows)
{
	for (const struct mark *mark = follows->marks; mark; mark = mark->hh.next)
		follow_review(peer, stream, mark->file);
	tally_clear(follows);
}

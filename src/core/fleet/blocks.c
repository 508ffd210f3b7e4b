/* Asks for blocks, checks and stores them, and passes them on. */
#include "core/fleet/blocks.h"

#include "core/replica/inodes.h"
#include "core/runtime/budget.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define BLOCKS_MAX 2048
#define REQUESTERS_MAX 64
/* A block that has come is kept for those that ask a little later. */
#define KEEP_TIME SECONDS(1)
#define KEPT_BYTES_MAX (16 * MIB)
#define BACKLOG_MAX (2 * CHUNK) /* A block waits while more than this is queued on its link. */
#define WANTED_TIME (4 * TICK)  /* A search that still wants a block says so at every tick. */
/* A peer that is still fetching tells its requesters this often. */
#define NOTICE_INTERVAL MILLISECONDS(500)
#define RETRY_DELAY MILLISECONDS(100)
/* A source has failed if it has sent nothing for SILENCE_MAX, or if a block that it has takes SLOW_TIME. */
#define SILENCE_MAX MILLISECONDS(1500)
#define SLOW_TIME SECONDS(4)
#define FAILURES_MAX 4
#define FAILURE_MEMORY SECONDS(60) /* For which a failure of a parent or a sibling counts. */
#define REQUEST_TIME SECONDS(60)   /* A block is given up after this long. */
/* A program that has waited for URGENT_AFTER is served by a member, and after GIVE_UP_AFTER by the host. So
 * it is if the chunk keeps changing for BUSY_TIME. */
#define URGENT_AFTER SECONDS(3)
#define GIVE_UP_AFTER SECONDS(6)
#define BUSY_TIME SECONDS(1)
#define STALL_TIME SECONDS(10) /* Any search gives up if no content at all has come for this long. */

struct block_fetch {
	struct block_name name;
	UT_hash_handle hh;
	struct buffer *message;   /* The MESSAGE_BLOCK, once it is here. Its content ends it. */
	bool need_step, looked;   /* `looked`: the replica does not have it. */
	bool from_parent, urgent; /* It must come from the parent, or from a member. */
	peer_id source;           /* The peer whose answer is awaited, or 0. */
	bool source_is_parent;
	/* When the source was asked, last sent any block, and last said that it is still fetching. */
	usec asked_at, heard_at, noticed_at;
	usec began, wanted_until, retry_at;
	uint32_t requester_count;
	peer_id *requesters;
};

static struct block_fetch *find(const struct blocks *blocks, const struct block_name *name)
{
	struct block_fetch *block;

	HASH_FIND(hh, blocks->all, name, sizeof(*name), block);
	return block;
}

static void wake(struct blocks *blocks, struct block_fetch *block)
{
	block->need_step = blocks->need_step = true;
	env_wake(blocks->env, blocks->env->now);
}

static struct block_fetch *find_or_add(struct blocks *blocks, const struct block_name *name)
{
	struct block_fetch *block = find(blocks, name);

	if (block || HASH_COUNT(blocks->all) >= BLOCKS_MAX)
		return block;
	block = duplicate(&(struct block_fetch){.name = *name, .began = blocks->env->now}, sizeof(*block));
	HASH_ADD(hh, blocks->all, name, sizeof(*name), block);
	wake(blocks, block);
	return block;
}

static void discard(struct blocks *blocks, struct block_fetch *block)
{
	assert(blocks->all && (block == blocks->all) == !block->hh.prev);
	HASH_DEL(blocks->all, block);
	blocks->bytes -= block->message ? block->message->size : 0;
	buffer_unref(block->message);
	free(block->requesters);
	free(block);
}

void blocks_close(struct blocks *blocks)
{
	while (blocks->all)
		discard(blocks, blocks->all);
}

static void set_message(struct blocks *blocks, struct block_fetch *block, struct buffer *message)
{
	block->message = message;
	block->source = 0;
	block->began = blocks->env->now;
	blocks->bytes += message->size;
	wake(blocks, block);
}

static void store(struct blocks *blocks, const struct block_fetch *block, usec round_trip)
{
	size_t size = block->name.to - block->name.from;

	if (!checksums_include(blocks->checksums, &block->name))
		return;
	fetch_store(blocks->fetches, block->name.file, block->name.from,
		    slice_of(block->message->data + block->message->size - size, size), round_trip);
	struct inode inode;

	if (replica_stat(blocks->replica, block->name.file, &inode) == 0 && inode.held)
		file_tree_note_content(blocks->trees, inode.id, true);
}

static bool gives_up(const struct blocks *blocks, const struct wanted_chunk *wanted)
{
	const struct chunk_checksums *known = checksums_find(blocks->checksums, wanted->file, wanted->chunk);
	usec now = blocks->env->now;

	if ((known && known->unshared) ||
	    now - GREATER(wanted->since, blocks->fetches->answered_at) >= STALL_TIME)
		return true;
	return wanted->awaited_since && (now - wanted->awaited_since >= GIVE_UP_AFTER ||
					 (known && known->edited_at - wanted->awaited_since >= BUSY_TIME));
}

/* While nothing at all comes, one block at a time counts as urgent though no program waits for it. */
static bool is_urgent(struct blocks *blocks, const struct wanted_chunk *wanted)
{
	usec now = blocks->env->now;

	if (wanted->awaited_since && now - wanted->awaited_since >= URGENT_AFTER)
		return true;
	if (now - GREATER(wanted->since, GREATER(blocks->fetches->answered_at, blocks->urged_at)) <
	    URGENT_AFTER)
		return false;
	blocks->urged_at = now;
	return true;
}

bool blocks_share(struct blocks *blocks, const struct wanted_chunk *wanted)
{
	uint64_t at = wanted->chunk * CHUNK, end = at + CHUNK;
	struct extent extent;

	if (gives_up(blocks, wanted))
		return false;
	if (!subscription_host(blocks->subscription))
		return subscription_expected(blocks->subscription);
	file_tree_join(blocks->trees, wanted->file)->caches = true;
	while (at < end && content_next(blocks->replica, wanted->file, at, &extent) && extent.start < end) {
		at = GREATER(at, extent.start);
		/* An extent is here as a whole or not at all. */
		if (content_check(blocks->replica, wanted->file, at, at + 1, false) == 0) {
			at = extent.end;
			continue;
		}
		const struct block_name *name = checksums_block_at(blocks->checksums, wanted->file, at);
		struct block_fetch *block = name ? find_or_add(blocks, name) : NULL;

		if (!name)
			checksums_want(blocks->checksums, wanted->file, wanted->chunk);
		if (!block)
			break;
		at = block->name.to;
		block->wanted_until = blocks->env->now + WANTED_TIME;
		block->urgent = block->urgent || (!block->message && is_urgent(blocks, wanted));
		if (block->message)
			store(blocks, block, 0);
	}
	return true;
}

static void refuse(struct blocks *blocks, struct block_fetch *block)
{
	while (block->requester_count)
		route_send(blocks->routes, block->requesters[--block->requester_count],
			   &(struct message){.kind = MESSAGE_NO_BLOCK, .block.name = block->name});
	block->source = 0;
	block->retry_at = blocks->env->now + RETRY_DELAY;
}

/* -ESTALE: the replica has other bytes there. */
static int read_block(struct blocks *blocks, struct block_fetch *block)
{
	const struct block_name *name = &block->name;
	struct buffer *bytes;
	int error = replica_readable(blocks->replica)
			    ? checksum_read_range(blocks->replica, name->file, name->from, name->to, &bytes)
			    : -ESTALE;

	if (error)
		return error;
	if (checksum_of(buffer_slice(bytes)) == name->checksum)
		set_message(blocks, block,
			    message_encode(&(struct message){
				    .kind = MESSAGE_BLOCK, .block = {*name, .bytes = buffer_slice(bytes)}}));
	buffer_unref(bytes);
	return block->message ? 0 : -ESTALE;
}

/* A member fetches only from other members. If it has other bytes, the record may be just about to come. */
static void step_on_member(struct blocks *blocks, struct block_fetch *block, int error)
{
	const struct block_name *name = &block->name;
	bool fetchable = error == -EIO ||
			 (error == -ENOMEDIUM &&
			  content_check(blocks->replica, name->file, name->from, name->to, false) != 0);

	if (fetchable ? fetch_chunk(blocks->fetches, name->file, name->from / CHUNK,
				    error == -EIO ? FETCH_VERIFY : 0) != MISS_NONE
		      : blocks->env->now - block->began >= RETRY_DELAY)
		refuse(blocks, block);
	else
		block->need_step = blocks->need_step = true;
}

static peer_id sibling_for(const struct blocks *blocks, const struct block_fetch *block,
			   const struct file_tree *tree)
{
	if (block->from_parent || !tree->sibling_count || block->name.to - block->name.from < CHUNK ||
	    (tree->siblings_failed_at && blocks->env->now - tree->siblings_failed_at < FAILURE_MEMORY))
		return 0;
	peer_id sibling = tree->siblings[block->name.from / CHUNK % tree->sibling_count];

	return fleet_may_reach(blocks->trees->sender, sibling) ? sibling : 0;
}

static void ask(struct blocks *blocks, struct block_fetch *block)
{
	struct file_tree *tree = file_tree_join(blocks->trees, block->name.file);
	peer_id parent = file_tree_parent(blocks->trees, tree);
	peer_id sibling = parent && !block->urgent ? sibling_for(blocks, block, tree) : 0;

	if (parent && tree->edge_depth && !fleet_may_reach(blocks->trees->sender, parent)) {
		file_tree_leave_parent(blocks->trees, tree, false);
		return;
	}
	block->source = block->urgent || (parent && !tree->edge_depth)
				? subscription_member(blocks->subscription)
			: sibling ? sibling
				  : parent;
	block->source_is_parent = block->source && block->source == parent && tree->edge_depth;
	block->asked_at = block->heard_at = blocks->env->now;
	block->noticed_at = 0;
	if (block->source)
		route_send(blocks->routes, block->source,
			   &(struct message){.kind = MESSAGE_GET_BLOCK,
					     .block = {block->name, block->source_is_parent, sibling != 0}});
}

/* Path replication: what passes through is fetched for this peer too. */
static void cache_in_passing(struct blocks *blocks, const struct block_name *name)
{
	const struct file_tree *tree = file_tree_find(blocks->trees, name->file);
	struct inode inode;

	if (!tree || !tree->caches || !room_for_copies(blocks->env))
		return;
	if (replica_stat(blocks->replica, name->file, &inode) != 0)
		subscription_query(blocks->subscription,
				   &(struct edge_query){.kind = QUERY_INODE, .file = name->file});
	else
		fetch_prefetch(blocks->fetches, name->file, name->from, name->to - name->from, 0);
}

static void send_to_requesters(struct blocks *blocks, struct block_fetch *block)
{
	for (uint32_t i = block->requester_count; i-- > 0;) {
		if (route_backlog(blocks->routes, block->requesters[i], LANE_BULK) > BACKLOG_MAX) {
			block->need_step = blocks->need_step = true;
			continue;
		}
		route_send_encoded(blocks->routes, block->requesters[i], LANE_BULK, block->message);
		blocks->fetches->served_bytes += block->name.to - block->name.from;
		block->requesters[i] = block->requesters[--block->requester_count];
	}
}

static bool is_wanted(const struct blocks *blocks, const struct block_fetch *block)
{
	return block->requester_count || blocks->env->now < block->wanted_until;
}

static void step(struct blocks *blocks, struct block_fetch *block)
{
	bool member = !blocks->replica->sparse;
	bool must_read = !block->message && block->requester_count && (member || !block->looked);
	int error = -ENOMEDIUM;

	if (must_read)
		error = blocks->bytes < 2 * KEPT_BYTES_MAX ? read_block(blocks, block) : -EAGAIN;
	block->need_step = false;
	if (block->message) {
		send_to_requesters(blocks, block);
	} else if (error == -EAGAIN) {
		block->need_step = blocks->need_step = true;
	} else if (member) {
		if (block->requester_count)
			step_on_member(blocks, block, error);
	} else if (is_wanted(blocks, block)) {
		if (block->requester_count && !block->looked)
			cache_in_passing(blocks, &block->name);
		block->looked |= block->requester_count > 0;
		if (!block->source && blocks->env->now >= block->retry_at)
			ask(blocks, block);
	}
}

/* A request to a former parent is made anew. */
static void follow_trees(struct blocks *blocks)
{
	blocks->tree_changes = blocks->trees->changes;
	for (struct block_fetch *block = blocks->all; block; block = block->hh.next) {
		struct file_tree *tree =
			block->message ? NULL : file_tree_find(blocks->trees, block->name.file);

		if (!block->message && block->source_is_parent &&
		    (!tree || file_tree_parent(blocks->trees, tree) != block->source))
			block->source = 0;
		if (!block->message && !block->source)
			wake(blocks, block);
	}
}

void blocks_run(struct blocks *blocks)
{
	struct block_fetch *block, *next;

	if (blocks->tree_changes != blocks->trees->changes)
		follow_trees(blocks);
	if (!blocks->need_step)
		return;
	blocks->need_step = false;
	HASH_ITER (hh, blocks->all, block, next) {
		if (block->need_step)
			step(blocks, block);
		if (block->message && !block->requester_count && blocks->bytes > KEPT_BYTES_MAX)
			discard(blocks, block);
	}
	if (blocks->tree_changes != blocks->trees->changes)
		env_wake(blocks->env, blocks->env->now);
}

static void fail_source(struct blocks *blocks, struct block_fetch *block, bool slow)
{
	struct file_tree *tree = file_tree_find(blocks->trees, block->name.file);

	if (tree && block->source_is_parent && file_tree_parent(blocks->trees, tree) == block->source) {
		file_tree_leave_parent(blocks->trees, tree, slow);
		blocks->failures += slow && blocks->failures < FAILURES_MAX;
		blocks->failed_at = blocks->env->now;
	} else if (tree && !block->source_is_parent && view_is_edge(blocks->env->view, block->source)) {
		tree->siblings_failed_at = blocks->env->now;
	}
	block->source = 0;
	block->retry_at = blocks->env->now + TICK;
	wake(blocks, block);
}

static void check_source(struct blocks *blocks, struct block_fetch *block)
{
	usec now = blocks->env->now,
	     allowance = 8 * contact_of(blocks->contacts, block->source)->least_round_trip;
	usec silence = now - GREATER(block->heard_at, block->noticed_at);

	if (!view_is_edge(blocks->env->view, block->source)) {
		if (block->source != subscription_member(blocks->subscription) || silence >= STALL_TIME)
			fail_source(blocks, block, false);
	} else if (block->urgent) {
		fail_source(blocks, block, false);
	} else if (silence >= (SILENCE_MAX << blocks->failures) + allowance ||
		   now - GREATER(block->asked_at, block->noticed_at) >=
			   (SLOW_TIME << blocks->failures) + allowance) {
		fail_source(blocks, block, true);
	}
}

/* A requester is told once, however many blocks it waits for. */
static void send_notices(struct blocks *blocks, const struct block_fetch *block, struct id_map *told)
{
	for (uint32_t i = 0; i < block->requester_count && blocks->env->now - block->began >= NOTICE_INTERVAL;
	     i++) {
		if (!id_map_get(told, block->requesters[i]))
			route_send(blocks->routes, block->requesters[i],
				   &(struct message){.kind = MESSAGE_NO_BLOCK});
		id_map_set(told, block->requesters[i], 1);
	}
}

void blocks_tick(struct blocks *blocks)
{
	bool notices = blocks->env->now >= blocks->notices_due;
	struct block_fetch *block, *next;
	struct id_map told = {0};

	if (notices)
		blocks->notices_due = blocks->env->now + NOTICE_INTERVAL;
	if (blocks->env->now - blocks->failed_at >= FAILURE_MEMORY)
		blocks->failures = 0;
	HASH_ITER (hh, blocks->all, block, next) {
		usec age = blocks->env->now - block->began;

		if (block->looked && (notices || block->message))
			cache_in_passing(blocks, &block->name);
		if (age >= REQUEST_TIME || (block->message ? !block->requester_count && age >= KEEP_TIME
							   : !is_wanted(blocks, block))) {
			refuse(blocks, block);
			discard(blocks, block);
			continue;
		}
		if (notices && !block->message)
			send_notices(blocks, block, &told);
		if (block->source)
			check_source(blocks, block);
		else if (!block->message)
			wake(blocks, block);
	}
	id_map_clear(&told);
}

/* Two siblings that differ about their shares must not wait for each other. */
static void receive_request(struct blocks *blocks, peer_id from, const struct block_message *request)
{
	struct block_fetch *block = find_or_add(blocks, &request->name);

	if (!block || block->requester_count == REQUESTERS_MAX) {
		route_send(blocks->routes, from,
			   &(struct message){.kind = MESSAGE_NO_BLOCK, .block.name = request->name});
		return;
	}
	if (request->from_child && blocks->replica->sparse)
		file_tree_note_child(blocks->trees, file_tree_join(blocks->trees, request->name.file), from);
	if (request->from_sibling && !block->from_parent && !block->source_is_parent &&
	    view_is_edge(blocks->env->view, block->source))
		block->source = 0;
	block->from_parent |= request->from_sibling;
	if (!peers_include(block->requesters, block->requester_count, from)) {
		block->requesters = reallocate(block->requesters, block->requester_count + 1, sizeof(from));
		block->requesters[block->requester_count++] = from;
	}
	wake(blocks, block);
}

static void receive_block(struct blocks *blocks, peer_id from, const struct block_message *answer,
			  struct buffer *bytes)
{
	struct block_fetch *block = find(blocks, &answer->name);

	if (!block || block->message || !blocks->replica->sparse)
		return;
	if (answer->bytes.size == answer->name.to - answer->name.from &&
	    checksum_of(answer->bytes) == answer->name.checksum) {
		set_message(blocks, block, buffer_ref(bytes));
		store(blocks, block, contact_of(blocks->contacts, from)->least_round_trip);
		return;
	}
	env_log(blocks->env, SEVERITY_WARNING, "%s has sent content that does not match its checksum",
		address_book_name(blocks->trees->sender->book, from));
	if (block->source == from)
		fail_source(blocks, block, true);
}

void blocks_receive(struct blocks *blocks, peer_id from, const struct message *message, struct buffer *bytes)
{
	struct block_fetch *block = find(blocks, &message->block.name);

	if (message->kind == MESSAGE_GET_BLOCK) {
		receive_request(blocks, from, &message->block);
		return;
	}
	if (message->kind == MESSAGE_BLOCK)
		receive_block(blocks, from, &message->block, bytes);
	else if (block && block->source == from)
		refuse(blocks, block);
	for (block = blocks->all; block; block = block->hh.next)
		if (block->source == from)
			*(message->block.name.file ? &block->heard_at : &block->noticed_at) =
				blocks->env->now;
}

void blocks_forget(struct blocks *blocks, peer_id other)
{
	for (struct block_fetch *block = blocks->all; block; block = block->hh.next) {
		for (uint32_t i = block->requester_count; i-- > 0;)
			if (block->requesters[i] == other)
				block->requesters[i] = block->requesters[--block->requester_count];
		if (block->source == other)
			fail_source(blocks, block, false);
	}
}

#include "fs/proxy_inode.h"

#include "fs/fs_clock.h"
#include "fs/operations.h"

#include <string.h>

#define FIRST_ID ((file_id)1 << 63) /* Above those of all files. */
#define MOVE_WAIT MILLISECONDS(250) /* For a notifier to get a processor. Two lookups may be in its way. */
#define RETRY_WAIT SECONDS(1)       /* A second try follows at once. */

static file_id id_for(struct stand_ins *stand_ins, file_id parent, file_id directory)
{
	for (size_t i = 0; i < STAND_INS_RECENT; i++)
		if (stand_ins->recent[i].parent == parent && stand_ins->recent[i].directory == directory)
			return stand_ins->recent[i].id;

	file_id id = FIRST_ID + stand_ins->made++;

	stand_ins->recent[id % STAND_INS_RECENT] = (struct stand_in){id, parent, directory};
	return id;
}

static void answer(struct request *request, const struct inode *inode)
{
	struct mount *mount = request->mount;
	struct fuse_entry_param reply = {.ino = id_for(&mount->stand_ins, request->node->id, inode->id),
					 .attr = attributes_of(mount, inode)};
	struct node *node = nodes_get(&mount->nodes, reply.ino, inode->mode);

	node->stands_for = inode->id;
	node->lookups++;
	fuse_reply_entry(request->kernel, &reply);
	request_end(request);
}

/* To move the directory the kernel also needs the lock of its old parent, which a notifier may have. */
static bool may_move(const struct request *request)
{
	return cache_names_clean(request->mount->cache, request->ticket, request->node) ||
	       fs_now() - request->started >= MOVE_WAIT;
}

/* Whether this thread has just failed to move that directory, or the other one of its rename. */
static bool tries_again(const struct request *request, const struct node *node)
{
	struct stand_ins *stand_ins = &request->mount->stand_ins;
	pid_t thread = request->caller.pid;

	if (stand_ins->renamer == thread && request->started < stand_ins->renamer_until) {
		stand_ins->renamer_until = 0;
		return true;
	}
	if (node->mover != thread || request->started - node->looked_up >= RETRY_WAIT)
		return false;
	stand_ins->renamer = thread;
	stand_ins->renamer_until = fs_now() + RETRY_WAIT;
	return true;
}

bool stand_in_answer(struct request *request, const struct inode *inode, step *again)
{
	struct cache *cache = request->mount->cache;

	if (!S_ISDIR(inode->mode))
		return false;
	if (request->node->stands_for) {
		answer(request, inode);
		return true;
	}

	struct node *node = nodes_find(&request->mount->nodes, inode->id);

	if (!node || !node_displaced(node))
		return false;
	if (tries_again(request, node)) {
		node->mover = -1;
		cache_drop_name(cache, request->node, request->change.name); /* Once the rename is over. */
		answer(request, inode);
		return true;
	}
	if (request_hold(request, may_move(request), again))
		return true;
	node->mover = request->caller.pid;
	cache_recheck_name(cache, request->node, request->change.name, node);
	return false;
}

static bool passes_through(const struct request *request)
{
	return request->node->stands_for || request->other->stands_for;
}

void stand_in_begin_rename(const struct request *request)
{
	struct stand_ins *stand_ins = &request->mount->stand_ins;

	/* The kernel is about to move some of them. */
	memset(stand_ins->recent, 0, sizeof(stand_ins->recent));
	stand_ins->renamer_until = 0;
	stand_ins->renames += passes_through(request);
}

void stand_in_end_rename(const struct request *request)
{
	request->mount->stand_ins.renames -= passes_through(request);
}

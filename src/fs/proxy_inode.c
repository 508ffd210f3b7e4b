/* Implements proxy inodes, and recognises a rename's second try. */
#include "fs/proxy_inode.h"

#include "fs/fs_clock.h"
#include "fs/op_attributes.h"
#include "fs/operations.h"

#include <string.h>

#define FIRST_PROXY_ID ((file_id)1 << 63) /* Above the ids of all files. */
/* Time for a notifier to get a processor. It is bounded, since two lookups may block the notifier. */
#define MOVE_WAIT MILLISECONDS(250)
#define RETRY_WAIT SECONDS(1) /* Long enough, since a second try follows at once. */

static file_id id_for(struct proxy_inodes *proxies, file_id parent, file_id directory)
{
	for (size_t i = 0; i < PROXY_INODES_RECENT; i++)
		if (proxies->recent[i].parent == parent && proxies->recent[i].directory == directory)
			return proxies->recent[i].id;

	file_id id = FIRST_PROXY_ID + proxies->created++;

	proxies->recent[id % PROXY_INODES_RECENT] = (struct proxy_inode){id, parent, directory};
	return id;
}

static void reply_with_proxy(struct fs_request *request, const struct inode *inode)
{
	struct mount *mount = request->mount;
	struct fuse_entry_param reply = {.ino = id_for(&mount->proxies, request->node->id, inode->id),
					 .attr = op_attributes_stat(mount, inode)};
	struct fs_node *node = fs_nodes_get(&mount->nodes, reply.ino, inode->mode);

	node->proxy_for = inode->id;
	node->lookups++;
	fuse_reply_entry(request->fuse_req, &reply);
	fs_request_end(request);
}

/* To move the directory the kernel also needs the lock of its old parent, which a notifier may have. */
static bool may_move(const struct fs_request *request)
{
	return kernel_cache_names_clean(request->mount->cache, request->ticket, request->node) ||
	       fs_now() - request->started >= MOVE_WAIT;
}

/* Whether this thread has just failed to move that directory, or the other one of its rename. */
static bool is_second_try(const struct fs_request *request, const struct fs_node *node)
{
	struct proxy_inodes *proxies = &request->mount->proxies;
	pid_t thread = request->caller.pid;

	if (proxies->renamer == thread && request->started < proxies->renamer_until) {
		proxies->renamer_until = 0;
		return true;
	}
	if (node->moving_thread != thread || request->started - node->looked_up_at >= RETRY_WAIT)
		return false;
	proxies->renamer = thread;
	proxies->renamer_until = fs_now() + RETRY_WAIT;
	return true;
}

bool proxy_inode_handle_lookup(struct fs_request *request, const struct inode *inode, request_step *again)
{
	struct kernel_cache *cache = request->mount->cache;

	if (!S_ISDIR(inode->mode))
		return false;
	if (request->node->proxy_for) {
		reply_with_proxy(request, inode);
		return true;
	}

	struct fs_node *node = fs_nodes_find(&request->mount->nodes, inode->id);

	if (!node || !fs_node_move_pending(node))
		return false;
	if (is_second_try(request, node)) {
		node->moving_thread = -1;
		/* The kernel drops the name only once the rename is over. */
		kernel_cache_drop_name(cache, request->node, request->change.name);
		reply_with_proxy(request, inode);
		return true;
	}
	if (fs_request_defer_unless(request, may_move(request), again))
		return true;
	node->moving_thread = request->caller.pid;
	kernel_cache_recheck_name(cache, request->node, request->change.name, node);
	return false;
}

static bool involves_proxy(const struct fs_request *request)
{
	return request->node->proxy_for || request->from_node->proxy_for;
}

void proxy_inode_begin_rename(const struct fs_request *request)
{
	struct proxy_inodes *proxies = &request->mount->proxies;

	/* The kernel is about to move some of the recent proxies. */
	memset(proxies->recent, 0, sizeof(proxies->recent));
	proxies->renamer_until = 0;
	proxies->renames += involves_proxy(request);
}

void proxy_inode_end_rename(const struct fs_request *request)
{
	request->mount->proxies.renames -= involves_proxy(request);
}

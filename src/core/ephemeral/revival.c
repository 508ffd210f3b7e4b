#include "core/peer/state.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#define KEEPSAKES_MAX 1024
#define KEPT_BYTES_MAX (16 * MIB)
#define RETRY MILLISECONDS(200)
#define ACL "system.posix_acl_access" /* Without it, the mode would give the group more. */

/* A copy of one of this peer's files, from before the others can have removed it. */
struct keepsake {
	file_id old, made;
	struct change creation;
	struct buffer *name, *content, *acl;
};

static void drop_last(struct presence *presence)
{
	struct keepsake *last = &presence->keepsakes[--presence->count];

	buffer_release(last->name);
	buffer_release(last->content);
	buffer_release(last->acl);
}

void revival_close(struct presence *presence)
{
	while (presence->count)
		drop_last(presence);
	free(presence->keepsakes);
	presence->keepsakes = NULL;
}

/* Returns the bytes kept, or an error of replica_read(). */
static ssize_t keep(struct peer *peer, const struct inode *inode, size_t room)
{
	struct presence *presence = &peer->presence;
	struct keepsake keepsake = {.old = inode->id,
				    .creation = {.kind = CHANGE_CREATE,
						 .flags = SET_TENANT,
						 .mode = inode->mode,
						 .uid = inode->uid,
						 .gid = inode->gid,
						 .rdev = inode->rdev}};
	struct entry entry;
	struct slice acl;

	if (!replica_parent(&peer->replica, inode->id, &keepsake.creation.file, &entry))
		return 0;
	if (inode->size > LESSER(room, WRITE_MAX) || presence->count == KEEPSAKES_MAX)
		return -EFBIG;
	keepsake.content = buffer_new(inode->size);
	ssize_t size = replica_read(&peer->replica, inode->id, 0, inode->size, keepsake.content->data);

	if (size < 0) {
		buffer_release(keepsake.content);
		return size;
	}
	keepsake.name = buffer_of(entry.name);
	if (replica_xattr(&peer->replica, inode->id, slice_of_text(ACL), &acl) == 0)
		keepsake.acl = buffer_of(acl);
	presence->keepsakes = reallocate(presence->keepsakes, presence->count + 1, sizeof(keepsake));
	presence->keepsakes[presence->count++] = keepsake;
	return size;
}

static bool is_kept(const struct presence *presence, file_id file)
{
	for (uint32_t i = 0; i < presence->count; i++)
		if (presence->keepsakes[i].old == file || presence->keepsakes[i].made == file)
			return true;
	return false;
}

void presence_watch(struct peer *peer)
{
	struct presence *presence = &peer->presence;
	size_t room = KEPT_BYTES_MAX;
	struct inode inode;

	if (presence->kept || !presence->session || peer->membership.leaving || !peer_readable(peer) ||
	    (presence->session == peer_session(peer) && contacts_leased(peer)))
		return;
	presence->kept = true;
	for (file_id file = 0;
	     file < UINT64_MAX &&
	     (file = cells_next_listed(&peer->replica.cells, TAG_TENANT, presence->session, file + 1));) {
		if (replica_stat(&peer->replica, file, &inode) != 0 || inode.tenant != presence->session ||
		    is_kept(presence, file))
			continue;
		ssize_t size = keep(peer, &inode, room);

		room -= (size_t)GREATER(size, 0);
		presence->kept &= size != -EAGAIN;
	}
}

static void step_done(struct call *call, int result)
{
	CONTAINER_OF(call, struct presence, call)->result = result;
}

/* Returns whether there is more to do for it. */
static bool take_result(struct peer *peer, struct keepsake *keepsake, int result)
{
	struct presence *presence = &peer->presence;
	struct entry entry;
	struct inode old;

	if (result == 0 && !keepsake->made) {
		keepsake->made = presence->call.file;
		return S_ISREG(keepsake->creation.mode) && keepsake->content->size;
	}
	presence->retry_due = peer->now + (result ? RETRY : 0);
	/* Its name may not have been removed yet. If another file has it, or it has a new writer, that stays.
	 */
	if (result == -EEXIST)
		return replica_lookup(&peer->replica, keepsake->creation.file, buffer_slice(keepsake->name),
				      &entry) == 0 &&
		       entry.file == keepsake->old && replica_stat(&peer->replica, entry.file, &old) == 0 &&
		       presence_doomed(peer->view, &old);
	return result == -EROFS || result == -EIO;
}

static void take_step(struct peer *peer, struct keepsake *keepsake)
{
	struct change change = keepsake->creation;

	change.name = buffer_slice(keepsake->name);
	if (keepsake->acl)
		change.xattrs[0] =
			(struct xattr_change){slice_of_text(ACL), buffer_slice(keepsake->acl), false};
	if (keepsake->made)
		change = (struct change){.kind = CHANGE_WRITE, .file = keepsake->made};
	if (keepsake->made || S_ISLNK(change.mode))
		change.data = buffer_slice(keepsake->content);
	peer->presence.call = (struct call){.done = step_done};
	peer->presence.working = true;
	peer_change(peer, &change, &peer->presence.call);
	peer_wake(peer, peer->now);
}

/* One that was half made in the session that has ended goes with it. */
static void take_up_all(struct presence *presence)
{
	for (uint32_t i = 0; i < presence->owed; i++) {
		struct keepsake *keepsake = &presence->keepsakes[i];

		keepsake->old = keepsake->made ? keepsake->made : keepsake->old;
		keepsake->made = 0;
	}
	presence->owed = presence->count;
}

void revival_run(struct peer *peer)
{
	struct presence *presence = &peer->presence;

	presence_watch(peer);
	if (!contacts_leased(peer) || presence->call.pending)
		return;
	if (presence->working) {
		struct keepsake *last = &presence->keepsakes[presence->owed - 1];

		presence->working = false;
		if (!take_result(peer, last, presence->result)) {
			struct keepsake done = *last;

			*last = presence->keepsakes[presence->count - 1];
			presence->keepsakes[presence->count - 1] = done;
			presence->owed--;
			drop_last(presence);
		}
	}
	if (presence->session != peer_session(peer))
		take_up_all(presence);
	while (presence->count > presence->owed) /* The lease is back in the same session. */
		drop_last(presence);
	presence->session = peer_session(peer);
	presence->kept = false;
	if (presence->owed && peer->now >= presence->retry_due && !peer->membership.leaving)
		take_step(peer, &presence->keepsakes[presence->owed - 1]);
}

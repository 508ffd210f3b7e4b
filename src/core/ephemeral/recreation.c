/* Copies this peer's ephemeral files when its session is in doubt, and makes them again. */
#include "core/ephemeral/recreation.h"

#include "core/cluster/leases.h"
#include "core/peer/peer_state.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#define KEEPSAKES_MAX 1024
#define KEPT_BYTES_MAX (16 * MIB)
#define RETRY MILLISECONDS(200)
#define ACL "system.posix_acl_access" /* Without it, the mode would give the group more. */

/* A copy of one of this peer's files, from before the others can have removed it. */
struct saved_file {
	file_id old, made;
	struct change creation;
	struct buffer *name, *content, *acl;
};

static void drop_last(struct presence *presence)
{
	struct saved_file *last = &presence->saved_files[--presence->count];

	buffer_unref(last->name);
	buffer_unref(last->content);
	buffer_unref(last->acl);
}

void recreation_close(struct presence *presence)
{
	while (presence->count)
		drop_last(presence);
	free(presence->saved_files);
	presence->saved_files = NULL;
}

/* Returns the bytes kept, or an error of replica_read(). */
static ssize_t keep(struct peer *peer, const struct inode *inode, size_t room)
{
	struct presence *presence = &peer->presence;
	struct saved_file saved_file = {.old = inode->id,
					.creation = {.kind = CHANGE_CREATE,
						     .flags = SET_EPHEMERAL,
						     .mode = inode->mode,
						     .uid = inode->uid,
						     .gid = inode->gid,
						     .rdev = inode->rdev}};
	struct entry entry;
	struct slice acl;

	if (!replica_parent(&peer->replica, inode->id, &saved_file.creation.file, &entry))
		return 0;
	if (inode->size > LESSER(room, WRITE_MAX) || presence->count == KEEPSAKES_MAX)
		return -EFBIG;
	saved_file.content = buffer_new(inode->size);
	ssize_t size = replica_read(&peer->replica, inode->id, 0, inode->size, saved_file.content->data);

	if (size < 0) {
		buffer_unref(saved_file.content);
		return size;
	}
	saved_file.name = buffer_of(entry.name);
	if (replica_xattr(&peer->replica, inode->id, slice_of_text(ACL), &acl) == 0)
		saved_file.acl = buffer_of(acl);
	presence->saved_files = reallocate(presence->saved_files, presence->count + 1, sizeof(saved_file));
	presence->saved_files[presence->count++] = saved_file;
	return size;
}

static bool is_kept(const struct presence *presence, file_id file)
{
	for (uint32_t i = 0; i < presence->count; i++)
		if (presence->saved_files[i].old == file || presence->saved_files[i].made == file)
			return true;
	return false;
}

void recreation_save_files(struct peer *peer)
{
	struct presence *presence = &peer->presence;
	size_t room = KEPT_BYTES_MAX;
	struct inode inode;

	if (presence->kept || !presence->session || peer->membership.leaving || !peer_readable(peer) ||
	    (presence->session == peer_session(peer) && lease_valid(peer)))
		return;
	presence->kept = true;
	for (file_id file = 0;
	     file < UINT64_MAX &&
	     (file = cells_next_listed(&peer->replica.cells, TAG_EPHEMERAL, presence->session, file + 1));) {
		if (replica_stat(&peer->replica, file, &inode) != 0 ||
		    inode.ephemeral_session != presence->session || is_kept(presence, file))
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
static bool take_result(struct peer *peer, struct saved_file *saved_file, int result)
{
	struct presence *presence = &peer->presence;
	struct entry entry;
	struct inode old;

	if (result == 0 && !saved_file->made) {
		saved_file->made = presence->call.file;
		return S_ISREG(saved_file->creation.mode) && saved_file->content->size;
	}
	presence->retry_due = peer->now + (result ? RETRY : 0);
	/* Its name may not have been removed yet. If another file has it, or it has a new writer, that stays.
	 */
	if (result == -EEXIST)
		return replica_lookup(&peer->replica, saved_file->creation.file,
				      buffer_slice(saved_file->name), &entry) == 0 &&
		       entry.file == saved_file->old && replica_stat(&peer->replica, entry.file, &old) == 0 &&
		       expiry_is_due(peer->view, &old);
	return result == -EROFS || result == -EIO;
}

static void take_step(struct peer *peer, struct saved_file *saved_file)
{
	struct change change = saved_file->creation;

	change.name = buffer_slice(saved_file->name);
	if (saved_file->acl)
		change.xattrs[0] =
			(struct xattr_change){slice_of_text(ACL), buffer_slice(saved_file->acl), false};
	if (saved_file->made)
		change = (struct change){.kind = CHANGE_WRITE, .file = saved_file->made};
	if (saved_file->made || S_ISLNK(change.mode))
		change.data = buffer_slice(saved_file->content);
	peer->presence.call = (struct call){.done = step_done};
	peer->presence.working = true;
	peer_change(peer, &change, &peer->presence.call);
	peer_wake(peer, peer->now);
}

/* One that was half made in the session that has ended goes with it. */
static void take_up_all(struct presence *presence)
{
	for (uint32_t i = 0; i < presence->owed; i++) {
		struct saved_file *saved_file = &presence->saved_files[i];

		saved_file->old = saved_file->made ? saved_file->made : saved_file->old;
		saved_file->made = 0;
	}
	presence->owed = presence->count;
}

void recreation_run(struct peer *peer)
{
	struct presence *presence = &peer->presence;

	recreation_save_files(peer);
	if (!lease_valid(peer) || presence->call.pending)
		return;
	if (presence->working) {
		struct saved_file *last = &presence->saved_files[presence->owed - 1];

		presence->working = false;
		if (!take_result(peer, last, presence->result)) {
			struct saved_file done = *last;

			*last = presence->saved_files[presence->count - 1];
			presence->saved_files[presence->count - 1] = done;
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
		take_step(peer, &presence->saved_files[presence->owed - 1]);
}

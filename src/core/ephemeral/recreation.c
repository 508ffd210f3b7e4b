/* Copies this peer's ephemeral files when its session may have ended, and makes them again. */
#include "core/ephemeral/recreation.h"

#include "core/ephemeral/expiry.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#define SAVED_FILES_MAX 1024
#define SAVED_BYTES_MAX (16 * MIB)
#define RETRY_DELAY MILLISECONDS(200)
/* Saved too: without it, the mode would give the group more rights. */
#define ACL "system.posix_acl_access"

/* A copy of one of this peer's files, taken before other peers can have removed it. */
struct saved_file {
	file_id old, made; /* The original, and its replacement once that has been created. */
	struct change creation;
	struct buffer *name, *content, *acl;
};

static void drop_last(struct recreation *recreation)
{
	struct saved_file *last = &recreation->saved_files[--recreation->count];

	buffer_unref(last->name);
	buffer_unref(last->content);
	buffer_unref(last->acl);
}

void recreation_close(struct recreation *recreation)
{
	while (recreation->count)
		drop_last(recreation);
	free(recreation->saved_files);
	recreation->saved_files = NULL;
}

/* Returns the bytes saved, -EFBIG if the file is beyond the limits, or an error of replica_read(). */
static ssize_t save_file(struct recreation *recreation, const struct inode *inode, size_t room)
{
	struct saved_file saved_file = {.old = inode->id,
					.creation = {.kind = CHANGE_CREATE,
						     .flags = SET_EPHEMERAL,
						     .mode = inode->mode,
						     .uid = inode->uid,
						     .gid = inode->gid,
						     .rdev = inode->rdev}};
	struct entry entry;
	struct slice acl;

	if (!replica_parent(recreation->replica, inode->id, &saved_file.creation.file, &entry))
		return 0;
	if (inode->size > LESSER(room, WRITE_MAX) || recreation->count == SAVED_FILES_MAX)
		return -EFBIG;
	saved_file.content = buffer_new(inode->size);
	ssize_t size = replica_read(recreation->replica, inode->id, 0, inode->size, saved_file.content->data);

	if (size < 0) {
		buffer_unref(saved_file.content);
		return size;
	}
	saved_file.name = buffer_of(entry.name);
	if (replica_xattr(recreation->replica, inode->id, slice_of_text(ACL), &acl) == 0)
		saved_file.acl = buffer_of(acl);
	recreation->saved_files =
		reallocate(recreation->saved_files, recreation->count + 1, sizeof(saved_file));
	recreation->saved_files[recreation->count++] = saved_file;
	return size;
}

static bool is_saved(const struct recreation *recreation, file_id file)
{
	for (uint32_t i = 0; i < recreation->count; i++)
		if (recreation->saved_files[i].old == file || recreation->saved_files[i].made == file)
			return true;
	return false;
}

void recreation_save_files(struct recreation *recreation)
{
	size_t room = SAVED_BYTES_MAX;
	struct inode inode;

	if (recreation->saved || !recreation->own_session || recreation->session->leaving ||
	    !replica_readable(recreation->replica) ||
	    (recreation->own_session == recreation->session->id && lease_valid(recreation->leases)))
		return;
	recreation->saved = true;
	for (file_id file = 0;
	     file < UINT64_MAX && (file = cells_next_listed(&recreation->replica->cells, TAG_EPHEMERAL,
							    recreation->own_session, file + 1));) {
		if (replica_stat(recreation->replica, file, &inode) != 0 ||
		    inode.ephemeral_session != recreation->own_session || is_saved(recreation, file))
			continue;
		ssize_t size = save_file(recreation, &inode, room);

		room -= (size_t)GREATER(size, 0);
		recreation->saved &= size != -EAGAIN;
	}
}

static void step_done(struct call *call, int result)
{
	CONTAINER_OF(call, struct recreation, call)->result = result;
}

/* Act on the result of the last step. Returns whether the file needs another step. */
static bool handle_result(struct recreation *recreation, struct saved_file *saved_file, int result)
{
	struct entry entry;
	struct inode old;

	if (result == 0 && !saved_file->made) {
		saved_file->made = recreation->call.file;
		return S_ISREG(saved_file->creation.mode) && saved_file->content->size;
	}
	recreation->retry_due = recreation->env->now + (result ? RETRY_DELAY : 0);
	/* Try again while the expired original still has the name. If another file has the name, or the
	 * original has a new writer, that file stays. */
	if (result == -EEXIST)
		return replica_lookup(recreation->replica, saved_file->creation.file,
				      buffer_slice(saved_file->name), &entry) == 0 &&
		       entry.file == saved_file->old &&
		       replica_stat(recreation->replica, entry.file, &old) == 0 &&
		       expiry_is_due(recreation->env->view, &old);
	return result == -EROFS || result == -EIO;
}

/* Create the file, or if that is done, write its content. */
static void start_step(struct recreation *recreation, struct saved_file *saved_file)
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
	recreation->call = (struct call){.done = step_done};
	recreation->step_started = true;
	requests_start(recreation->requests, &change, &recreation->call);
	env_wake(recreation->env, recreation->env->now);
}

/* A new session has begun, so all saved files are to be made again. One that was half made in the last
 * session expires with it, and starts over. */
static void schedule_all(struct recreation *recreation)
{
	for (uint32_t i = 0; i < recreation->to_recreate; i++) {
		struct saved_file *saved_file = &recreation->saved_files[i];

		saved_file->old = saved_file->made ? saved_file->made : saved_file->old;
		saved_file->made = 0;
	}
	recreation->to_recreate = recreation->count;
}

bool recreation_needs_session(const struct recreation *recreation)
{
	return recreation->count ||
	       (recreation->session->id &&
		cells_next_listed(&recreation->replica->cells, TAG_EPHEMERAL, recreation->session->id, 1));
}

void recreation_note_saved(struct recreation *recreation, const struct inode *inode)
{
	if (inode->ephemeral_session != recreation->session->id || recreation->count)
		return;
	recreation->own_session = recreation->session->id;
	recreation->saved = false;
}

void recreation_run(struct recreation *recreation)
{
	recreation_save_files(recreation);
	if (!lease_valid(recreation->leases) || recreation->call.pending)
		return;
	if (recreation->step_started) {
		struct saved_file *last = &recreation->saved_files[recreation->to_recreate - 1];

		recreation->step_started = false;
		if (!handle_result(recreation, last, recreation->result)) {
			struct saved_file done = *last;

			*last = recreation->saved_files[recreation->count - 1];
			recreation->saved_files[recreation->count - 1] = done;
			recreation->to_recreate--;
			drop_last(recreation);
		}
	}
	if (recreation->own_session != recreation->session->id)
		schedule_all(recreation);
	while (recreation->count > recreation->to_recreate) /* The lease is back in the same session. */
		drop_last(recreation);
	recreation->own_session = recreation->session->id;
	recreation->saved = false;
	if (recreation->to_recreate && recreation->env->now >= recreation->retry_due &&
	    !recreation->session->leaving)
		start_step(recreation, &recreation->saved_files[recreation->to_recreate - 1]);
}

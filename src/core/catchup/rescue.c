/* Copies files out of the replica through the world. */
#include "core/catchup/rescue.h"

#include "core/replica/content.h"
#include "core/stream/history.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

/* Copying pauses while more than this is not yet durable. */
#define BACKLOG_MAX ((int64_t)(8 * MIB))
#define STEP_BUDGET 64 /* Files, extents and KiB of paths in one run. */

void rescue_add(struct rescue_job *rescue, file_id file)
{
	rescue->files = array_grow(rescue->files, rescue->count, sizeof(*rescue->files));
	rescue->files[rescue->count++] = file;
}

bool rescue_wanted(const struct vector *lost, const struct inode *inode)
{
	if (S_ISREG(inode->mode) || S_ISLNK(inode->mode))
		return stamp_is_lost(lost, inode->edited) || stamp_is_lost(lost, inode->created);
	return S_ISDIR(inode->mode) && stamp_is_lost(lost, inode->created);
}

void rescue_clear(struct rescue_job *rescue)
{
	if (rescue->open)
		rescue->env->world->rescue_close(rescue->env->world, rescue->open);
	free(rescue->files);
	ZERO_FROM(rescue, struct rescue_job, count);
}

/* All that is in a lost directory is lost with it, whichever roots wrote it. */
static void add_entries(struct replica *replica, struct rescue_job *rescue, const struct vector *lost,
			file_id directory)
{
	struct entry entry = {0};
	struct inode inode;

	while (replica_next_entry(replica, directory, entry.cookie, &entry))
		if (replica_stat(replica, entry.file, &inode) == 0 && !rescue_wanted(lost, &inode) &&
		    !stamp_is_lost(lost, inode.named.stamp))
			rescue_add(rescue, entry.file);
}

static void begin_file(struct rescue_job *rescue, const struct vector *lost, int *budget)
{
	file_id file = rescue->files[rescue->done];
	char *path = replica_path(rescue->replica, file);
	struct inode inode;

	if (path && replica_stat(rescue->replica, file, &inode) == 0) {
		if (S_ISDIR(inode.mode))
			add_entries(rescue->replica, rescue, lost, file);
		else if ((S_ISREG(inode.mode) || S_ISLNK(inode.mode)) && (inode.held || !inode.missing))
			rescue->open = rescue->env->world->rescue_open(rescue->env->world, path, inode.mode,
								       inode.size);
	}
	*budget -= path ? (int)(strlen(path) / KIB) : 1;
	free(path);
	rescue->offset = 0;
	rescue->done += !rescue->open;
}

static int copy_extent(struct rescue_job *rescue)
{
	struct extent extent;
	struct slice bytes;

	if (!content_next(rescue->replica, rescue->files[rescue->done], rescue->offset, &extent)) {
		rescue->env->world->rescue_close(rescue->env->world, rescue->open);
		rescue->open = NULL;
		rescue->done++;
		rescue->saved++;
		return 0;
	}
	int error = content_read(rescue->replica, &extent, &bytes);

	if (error == -EAGAIN)
		return error;
	if (error)
		env_log(rescue->env, SEVERITY_ERROR,
			"a rescued file has a hole where this store lacked its content");
	else
		rescue->env->world->rescue_write(rescue->env->world, rescue->open, extent.start, bytes);
	rescue->offset = extent.end;
	return 0;
}

bool rescue_run(struct rescue_job *rescue, const struct vector *lost)
{
	for (int budget = STEP_BUDGET; budget > 0; budget--) {
		int64_t backlog = rescue->count ? rescue->env->world->rescue_backlog(rescue->env->world) : 0;

		if (backlog < 0) {
			env_log(rescue->env, SEVERITY_ERROR, "cannot save a file under rescued/: %s",
				strerror((int)-backlog));
			return rescue->failed = true;
		}
		if (rescue->done == rescue->count || backlog > BACKLOG_MAX)
			return backlog == 0;
		if (!rescue->open)
			begin_file(rescue, lost, &budget);
		else if (copy_extent(rescue) != 0)
			return false;
	}
	env_wake(rescue->env, rescue->env->now);
	return false;
}

#include "core/gc/defragment.h"

#include <errno.h>

#define LOOK_INTERVAL SECONDS(2) /* A file is left alone if it has had no small overwrite in one. */
#define OVERWRITTEN_SHARE 8      /* Of a file. So a pass writes at most this many times what its cause did. */
#define STRETCH MIB              /* Judged as a whole, and written in one run. */
#define JUMPS_MAX 8              /* In a stretch that is left as it is. */

/* Whether the device's read-ahead would bring the second blob along with the first. */
static bool follows(const struct blob *before, const struct blob *blob)
{
	return blob->segment == before->segment && blob->offset >= before->offset &&
	       blob->offset - before->offset <= 2 * DISK_BLOB_MAX;
}

static bool jumpy(struct replica *replica, file_id file, struct extent extent, uint64_t end)
{
	unsigned jumps = 0;

	for (struct blob before = extent.blob;
	     jumps <= JUMPS_MAX && content_next(replica, file, extent.end, &extent) && extent.start < end;
	     before = extent.blob)
		jumps += !follows(&before, &extent.blob);
	return jumps > JUMPS_MAX;
}

/* Returns whether there is more to do at once, and not only when the disk has fetched some blobs. */
static bool pass_stretch(struct replica *replica, struct fragmented_file *fragmented)
{
	struct extent first;

	fragmented->passing = content_next(replica, fragmented->file, fragmented->at, &first);
	if (!fragmented->passing)
		return true;
	uint64_t end = GREATER(first.start, fragmented->at) / STRETCH * STRETCH + STRETCH;

	/* One that was begun is finished, so that no fetch is in vain. */
	if (fragmented->at % STRETCH == 0 && !jumpy(replica, fragmented->file, first, end))
		fragmented->at = end;
	while (fragmented->at < end)
		if (content_defragment(replica, fragmented->file, &fragmented->at, end) == -EAGAIN)
			return false;
	return true;
}

static void look(struct replica *replica, struct fragmented_file *fragmented)
{
	struct inode inode;

	if (replica_stat(replica, fragmented->file, &inode) != 0)
		*fragmented = (struct fragmented_file){0};
	else if (!fragmented->touched && !fragmented->passing &&
		 fragmented->overwritten >= GREATER(inode.allocated / OVERWRITTEN_SHARE, OVERWRITTEN_LEAST))
		*fragmented = (struct fragmented_file){.file = inode.id, .passing = true};
	fragmented->touched = false;
}

void defragment_run(struct defragmenter *defragmenter)
{
	struct fragmentation *gathering = &defragmenter->replica->fragmentation;
	struct fragmented_file *chosen = NULL;
	bool due = defragmenter->env->now >= gathering->look_due;

	if (due)
		gathering->look_due = defragmenter->env->now + LOOK_INTERVAL;
	for (struct fragmented_file *each = gathering->files; each < gathering->files + FRAGMENTED_MAX;
	     each++) {
		if (due && each->file)
			look(defragmenter->replica, each);
		if (!chosen && each->passing && !each->touched)
			chosen = each;
	}
	/* Compaction goes first, so that the store does not grow. */
	if (chosen && !defragmenter->compaction->victim &&
	    defragmenter->env->disk->room(defragmenter->env->disk) > 2 * defragmenter->env->disk->margin &&
	    pass_stretch(defragmenter->replica, chosen))
		env_wake(defragmenter->env, defragmenter->env->now);
}

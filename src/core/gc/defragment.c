/* Rewrites the scattered regions of the files that fragmentation.h has found. */
#include "core/gc/defragment.h"

#include <errno.h>

#define CHECK_INTERVAL SECONDS(2) /* A file is idle if it has had no small overwrite for this long. */
/* A pass begins once one part in this many of a file has been overwritten. So it writes at most this many
 * times what the overwrites did. */
#define OVERWRITTEN_SHARE 8
#define REGION_SIZE MIB /* A region is judged as a whole, and rewritten in one run. */
#define SEEKS_MAX 8     /* A region that needs at most this many seeks is left as it is. */

/* Whether the device's read-ahead would bring the second blob along with the first. */
static bool is_close_after(const struct blob *before, const struct blob *blob)
{
	return blob->segment == before->segment && blob->offset >= before->offset &&
	       blob->offset - before->offset <= 2 * DISK_BLOB_MAX;
}

static bool is_scattered(struct replica *replica, file_id file, struct extent extent, uint64_t end)
{
	unsigned seeks = 0;

	for (struct blob before = extent.blob;
	     seeks <= SEEKS_MAX && content_next(replica, file, extent.end, &extent) && extent.start < end;
	     before = extent.blob)
		seeks += !is_close_after(&before, &extent.blob);
	return seeks > SEEKS_MAX;
}

/* Rewrite the file's next region if it is scattered. Returns false if that must wait for the disk to read
 * some blobs. */
static bool defragment_region(struct replica *replica, struct fragmented_file *fragmented)
{
	struct extent first;

	fragmented->defragmenting = content_next(replica, fragmented->file, fragmented->at, &first);
	if (!fragmented->defragmenting)
		return true;
	uint64_t end = GREATER(first.start, fragmented->at) / REGION_SIZE * REGION_SIZE + REGION_SIZE;

	/* A region that was begun is finished, so that no read from the disk is in vain. */
	if (fragmented->at % REGION_SIZE == 0 && !is_scattered(replica, fragmented->file, first, end))
		fragmented->at = end;
	while (fragmented->at < end)
		if (content_defragment(replica, fragmented->file, &fragmented->at, end) == -EAGAIN)
			return false;
	return true;
}

/* Begin a pass over the file if it is idle and enough of it has been overwritten. */
static void check_file(struct replica *replica, struct fragmented_file *fragmented)
{
	struct inode inode;

	if (replica_stat(replica, fragmented->file, &inode) != 0)
		*fragmented = (struct fragmented_file){0};
	else if (!fragmented->touched && !fragmented->defragmenting &&
		 fragmented->overwritten >= GREATER(inode.allocated / OVERWRITTEN_SHARE, OVERWRITTEN_LEAST))
		*fragmented = (struct fragmented_file){.file = inode.id, .defragmenting = true};
	fragmented->touched = false;
}

void defragment_run(struct defragmenter *defragmenter)
{
	struct fragmentation *fragmentation = &defragmenter->replica->fragmentation;
	struct fragmented_file *chosen = NULL;
	bool due = defragmenter->env->now >= fragmentation->check_due;

	if (due)
		fragmentation->check_due = defragmenter->env->now + CHECK_INTERVAL;
	for (struct fragmented_file *each = fragmentation->files;
	     each < fragmentation->files + FRAGMENTED_MAX; each++) {
		if (due && each->file)
			check_file(defragmenter->replica, each);
		if (!chosen && each->defragmenting && !each->touched)
			chosen = each;
	}
	/* Compaction goes first, so that the store does not grow. */
	if (chosen && !defragmenter->compaction->victim &&
	    defragmenter->env->disk->room(defragmenter->env->disk) > 2 * defragmenter->env->disk->margin &&
	    defragment_region(defragmenter->replica, chosen))
		env_wake(defragmenter->env, defragmenter->env->now);
}

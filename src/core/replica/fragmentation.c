/* Keeps the table of the most fragmented files. */
#include "core/replica/fragmentation.h"

#include "copse/core/platform/disk.h"

#define SMALL_WRITE (DISK_BLOB_MAX / 2)

void fragmentation_note(struct fragmentation *fragmentation, const struct inode *inode, uint64_t offset,
			size_t size)
{
	struct fragmented_file *chosen = fragmentation->files;

	if (size > SMALL_WRITE || offset >= inode->size || inode->allocated < OVERWRITTEN_LEAST)
		return;
	for (size_t i = 1; i < FRAGMENTED_MAX && chosen->file != inode->id; i++) {
		struct fragmented_file *other = &fragmentation->files[i];

		if (other->file == inode->id || chosen->defragmenting ||
		    (!other->defragmenting && other->overwritten < chosen->overwritten))
			chosen = other;
	}
	if (chosen->file != inode->id)
		*chosen = (struct fragmented_file){.file = inode->id};
	chosen->overwritten += size;
	chosen->touched = true;
}

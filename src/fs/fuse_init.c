/* Implements the reply to FUSE_INIT, and lists the features that Copse asks for. */
#include "fs/fuse_init.h"

#include "copse/core/model/change.h"

#include <linux/fuse.h>
#include <string.h>
#include <unistd.h>

#define PROTOCOL_MINOR 31 /* Every libfuse that we build with knows the messages of this version. */
#define BACKGROUND_MAX 64 /* Read-aheads and closes that the kernel may have under way. */
#define DIRECT_IO_ALLOW_MMAP (1ULL << 36) /* From Linux 6.6, and so missing from older headers. */

static const uint64_t wanted = FUSE_ASYNC_READ | FUSE_ASYNC_DIO | FUSE_ATOMIC_O_TRUNC | FUSE_AUTO_INVAL_DATA |
			       FUSE_BIG_WRITES | FUSE_CACHE_SYMLINKS | FUSE_DONT_MASK | FUSE_FLOCK_LOCKS |
			       FUSE_POSIX_LOCKS | FUSE_POSIX_ACL | FUSE_PARALLEL_DIROPS |
			       FUSE_DO_READDIRPLUS | FUSE_READDIRPLUS_AUTO | FUSE_MAX_PAGES | FUSE_INIT_EXT |
			       DIRECT_IO_ALLOW_MMAP;

void fuse_init_reply(int device, struct slice request, bool *direct_maps)
{
	const struct fuse_in_header *header = (const struct fuse_in_header *)request.data;
	struct fuse_init_in offer = {0};

	if (request.size < sizeof(*header) || header->opcode != FUSE_INIT)
		return;
	memcpy(&offer, header + 1, LESSER(request.size - sizeof(*header), sizeof(offer)));

	uint64_t agreed = wanted & (offer.flags | (uint64_t)offer.flags2 << 32);
	struct {
		struct fuse_out_header header;
		struct fuse_init_out body;
	} reply = {{.len = sizeof(reply), .unique = header->unique},
		   {.major = FUSE_KERNEL_VERSION,
		    .minor = PROTOCOL_MINOR,
		    .max_readahead = offer.max_readahead,
		    .flags = (uint32_t)agreed,
		    .flags2 = (uint32_t)(agreed >> 32),
		    .max_background = BACKGROUND_MAX,
		    .congestion_threshold = BACKGROUND_MAX * 3 / 4,
		    .max_write = WRITE_MAX,
		    .max_pages = WRITE_MAX / getpagesize(),
		    .time_gran = 1}};

	/* This fails only if the connection is gone, which the next read reports. */
	*direct_maps = write(device, &reply, sizeof(reply)) > 0 && (agreed & DIRECT_IO_ALLOW_MMAP);
}

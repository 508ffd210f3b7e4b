/* Sizes the index's map within the limit on address space. */
#include "store/mapping.h"

#include "store/file.h"

#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>

/* The largest map has room for some 300 million files. */
#define MAP_SIZE_MAX (sizeof(size_t) > 4 ? 256 * KIB * MIB : KIB * MIB)
/* The map leaves the index this much room to grow: several of the largest checkpoints. */
#define GROWTH_MIN (128 * MIB)
#define REST_MIN (384 * MIB) /* This much address space is left for the code, the stacks and the heap. */
#define ADVICE_LIMIT "\nraise the limit that 'ulimit -v' or systemd's LimitAS= sets"

/* The start of each of the first two pages, in version 1 of LMDB's format. */
struct lmdb_header {
	size_t page;
	uint16_t page_fields[4];
	uint32_t magic, version;
	void *address;
	size_t map_size;
	struct {
		uint32_t page_size; /* Valid in the first tree only. */
		uint16_t flags, depth;
		size_t counts[4], root;
	} trees[2];
	size_t last_page;
};

static uint64_t address_space_limit(void)
{
	struct rlimit limit;

	return getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY ? limit.rlim_cur
										    : UINT64_MAX;
}

/* Test whether a map of this size fits. Some kernels and emulators offer little address space, with no limit
 * that says so. */
static bool available(size_t size)
{
	void *trial = mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	return trial != MAP_FAILED && munmap(trial, size) == 0;
}

int mapping_choose_size(uint64_t used, size_t *size, struct wakeup *wakeup)
{
	uint64_t limit = address_space_limit(), least = (used / MIB + 1) * MIB + GROWTH_MIN;

	if (limit < least + REST_MIN)
		return wakeup_report_failure(
			wakeup, -ENOMEM,
			"it needs %llu MiB of address space, and this process may have %llu MiB" ADVICE_LIMIT,
			(unsigned long long)(least + REST_MIN) / MIB, (unsigned long long)limit / MIB);
	/* Use one malloc arena, since glibc would otherwise reserve 64 MiB for the heap of each thread. */
	if (limit < 2 * (uint64_t)MAP_SIZE_MAX)
		mallopt(M_ARENA_MAX, 1);
	uint64_t share = LESSER(limit / 2, limit - REST_MIN) / MIB * MIB;

	*size = (size_t)LESSER(GREATER(share, least), MAP_SIZE_MAX);
	while (*size / 2 >= least && !available(*size))
		*size = *size / 2 / MIB * MIB;
	return 0;
}

int mapping_fail_full(size_t size, struct wakeup *wakeup)
{
	return wakeup_report_failure(
		wakeup, -ENOMEM, "the index has filled its %zu MiB of address space%s", size / MIB,
		size < MAP_SIZE_MAX && address_space_limit() != UINT64_MAX ? ADVICE_LIMIT : "");
}

bool mapping_exceeds_file(const char *file)
{
	int fd = open(file, O_RDONLY | O_CLOEXEC);
	struct lmdb_header header = {0};
	struct stat info;
	bool exceeds = false;

	for (int n = 0; n < 2 && !exceeds && fd >= 0 && fstat(fd, &info) == 0 &&
			file_read(fd, (uint8_t *)&header, sizeof(header), header.trees[0].page_size);
	     n++)
		exceeds = header.last_page >= (uint64_t)info.st_size / GREATER(header.trees[0].page_size, 1);
	file_close(fd);
	return exceeds;
}

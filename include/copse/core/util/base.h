/* The names, units and small containers that every module shares. */
#ifndef COPSE_CORE_UTIL_BASE_H
#define COPSE_CORE_UTIL_BASE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef uint32_t peer_id;    /* From 1, as peers join. 0 is nobody. */
typedef uint32_t stream_id;  /* From 1. */
typedef uint64_t session_id; /* One period of one peer being up; unique in the volume. 0 is none. */
typedef uint64_t file_id;    /* The inode number: the same on all peers, and never reused. */
typedef int64_t usec;        /* Microseconds: a duration, or an instant of the local boot clock. */

#define MILLISECONDS(n) ((usec)(n)*1000)
#define SECONDS(n) ((usec)(n)*1000000)
#define NEVER INT64_MAX
#define KIB ((size_t)1024)
#define MIB (1024 * KIB)

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define GREATER(a, b) ((a) > (b) ? (a) : (b))
#define CONTAINER_OF(pointer, type, member) ((type *)(void *)((char *)(pointer)-offsetof(type, member)))

/* Zero a struct from this member to its end. */
#define ZERO_FROM(pointer, type, member)                                                                     \
	memset((char *)(pointer) + offsetof(type, member), 0, sizeof(type) - offsetof(type, member))

#define NANOSECONDS_MAX 999999999

/* Wall-clock time. It is stamped on files and shown to people, and the protocol does not rely on it. */
struct walltime {
	int64_t seconds;
	uint32_t nanoseconds;
};

/* Whether the time is not zero. */
static inline bool walltime_set(struct walltime time)
{
	return time.seconds || time.nanoseconds;
}

#define UNKNOWN (-1) /* For a signed figure that is not known. */

/* These four abort when memory runs out, which the store survives like any crash. Only allocate() zeroes the
 * memory. */
void *allocate(size_t size) __attribute__((returns_nonnull));
void *reallocate(void *memory, size_t count, size_t size) __attribute__((returns_nonnull));
/* Make room for one more item in an array of `count` items. The array must have grown only by this
 * function. */
void *array_grow(void *items, size_t count, size_t size) __attribute__((returns_nonnull));
void *duplicate(const void *memory, size_t size) __attribute__((returns_nonnull));

/* The index at which `key` is or belongs, in an array that is sorted by `key_of`. */
size_t lower_bound(const void *items, size_t count, size_t size, uint64_t key,
		   uint64_t (*key_of)(const void *item));

/* Bytes that someone else owns. */
struct slice {
	const uint8_t *data;
	size_t size;
};

static inline struct slice slice_of(const void *data, size_t size)
{
	return (struct slice){data, size};
}

struct slice slice_of_text(const char *text);
int slice_compare(struct slice a, struct slice b);
bool slice_equal(struct slice a, struct slice b);
bool slice_starts_with(struct slice whole, struct slice prefix);

/* Reference-counted bytes that nobody changes once they are filled, so that a relayed message is never
 * copied. The count is not atomic, so a buffer must stay on one thread. */
struct buffer {
	size_t references;
	size_t size;
	uint8_t data[];
};

struct buffer *buffer_new(size_t size);       /* It has one reference, and its bytes are not initialized. */
struct buffer *buffer_of(struct slice bytes); /* A new buffer with a copy of the bytes. */
struct buffer *buffer_ref(struct buffer *buffer);
void buffer_unref(struct buffer *buffer); /* NULL is harmless. */

static inline struct slice buffer_slice(const struct buffer *buffer)
{
	return slice_of(buffer->data, buffer->size);
}

#endif

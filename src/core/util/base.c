/* Implements allocation, slices and buffers. */
#include "copse/core/util/base.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void *abort_if_null(void *memory)
{
	if (!memory) {
		(void)fputs("copse: out of memory, or of the address space that 'ulimit -v' allows\n",
			    stderr);
		abort();
	}
	return memory;
}

void *allocate(size_t size)
{
	return abort_if_null(calloc(1, GREATER(size, 1)));
}

void *reallocate(void *memory, size_t count, size_t size)
{
	return abort_if_null(reallocarray(memory, GREATER(count, 1), GREATER(size, 1)));
}

void *array_grow(void *items, size_t count, size_t size)
{
	/* The capacity is implicit: it doubles whenever the count is a power of two. */
	return (count & (count - 1)) == 0 ? reallocate(items, 2 * count, size) : items;
}

void *duplicate(const void *memory, size_t size)
{
	void *copy = abort_if_null(malloc(GREATER(size, 1)));

	return size ? memcpy(copy, memory, size) : copy;
}

size_t lower_bound(const void *items, size_t count, size_t size, uint64_t key,
		   uint64_t (*key_of)(const void *item))
{
	size_t low = 0;

	while (low < count) {
		size_t middle = low + (count - low) / 2;

		if (key_of((const char *)items + middle * size) < key)
			low = middle + 1;
		else
			count = middle;
	}
	return low;
}

struct slice slice_of_text(const char *text)
{
	return slice_of(text, strlen(text));
}

int slice_compare(struct slice a, struct slice b)
{
	size_t shared = LESSER(a.size, b.size);
	int order = shared ? memcmp(a.data, b.data, shared) : 0;

	return order ? order : (a.size > b.size) - (a.size < b.size);
}

bool slice_equal(struct slice a, struct slice b)
{
	return a.size == b.size && slice_compare(a, b) == 0;
}

bool slice_starts_with(struct slice whole, struct slice prefix)
{
	return whole.size >= prefix.size && slice_equal(slice_of(whole.data, prefix.size), prefix);
}

struct buffer *buffer_new(size_t size)
{
	struct buffer *buffer = abort_if_null(malloc(sizeof(*buffer) + size));

	buffer->references = 1;
	buffer->size = size;
	return buffer;
}

struct buffer *buffer_ref(struct buffer *buffer)
{
	buffer->references++;
	return buffer;
}

void buffer_unref(struct buffer *buffer)
{
	if (!buffer)
		return;
	assert(buffer->references > 0);
	if (--buffer->references == 0)
		free(buffer);
}

struct buffer *buffer_of(struct slice bytes)
{
	struct buffer *buffer = buffer_new(bytes.size);

	if (bytes.size)
		memcpy(buffer->data, bytes.data, bytes.size);
	return buffer;
}

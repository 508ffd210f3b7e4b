/* Implements the wire encoding. Signed integers are zigzag-encoded. */
#include "copse/core/util/wire.h"

#include <string.h>

#define FIRST_CAPACITY 200 /* Bytes: most messages and cells fit. */
#define NUMBER_MAX 10      /* Bytes of a 64-bit number in LEB128. */

struct wire wire_reader(struct slice bytes)
{
	return (struct wire){.reading = true, .rest = bytes};
}

struct wire wire_writer(void)
{
	struct wire wire = {.out = buffer_new(FIRST_CAPACITY), .capacity = FIRST_CAPACITY};

	wire.out->size = 0;
	return wire;
}

bool wire_done(const struct wire *wire)
{
	return !wire->failed && wire->rest.size == 0;
}

struct buffer *wire_finish(struct wire *wire)
{
	struct buffer *out = wire->out;

	wire->out = NULL;
	return out;
}

void wire_require(struct wire *wire, bool condition)
{
	if (wire->reading && !condition) {
		wire->failed = true;
		wire->rest.size = 0;
	}
}

/* Make room for `size` more bytes, and return where they go. */
static uint8_t *reserve(struct wire *wire, size_t size)
{
	if (wire->out->size + size > wire->capacity) {
		wire->capacity = GREATER(2 * wire->capacity, wire->out->size + size + FIRST_CAPACITY);
		wire->out = reallocate(wire->out, 1, sizeof(*wire->out) + wire->capacity);
	}
	return wire->out->data + wire->out->size;
}

static struct slice read_bytes(struct wire *wire, size_t size)
{
	wire_require(wire, size <= wire->rest.size);
	if (wire->failed || size == 0)
		return slice_of("", 0);
	struct slice input = slice_of(wire->rest.data, size);

	wire->rest = slice_of(wire->rest.data + size, wire->rest.size - size);
	return input;
}

static void write_bytes(struct wire *wire, struct slice bytes)
{
	if (bytes.size == 0)
		return;
	memcpy(reserve(wire, bytes.size), bytes.data, bytes.size);
	wire->out->size += bytes.size;
}

static inline uint64_t read_number(struct wire *wire)
{
	const uint8_t *bytes = wire->rest.data;
	size_t size = wire->rest.size, most = LESSER(size, NUMBER_MAX);
	uint64_t value = 0;

	for (size_t n = 0; n < most; n++) {
		value |= (uint64_t)(bytes[n] & 0x7f) << (7 * n);
		if (bytes[n] < 0x80) {
			wire->rest = slice_of(bytes + n + 1, size - n - 1);
			return value;
		}
	}
	wire_require(wire, false);
	return 0;
}

static inline void write_number(struct wire *wire, uint64_t value)
{
	uint8_t *start = reserve(wire, NUMBER_MAX), *at = start;

	for (; value >= 0x80; value >>= 7)
		*at++ = (uint8_t)(value | 0x80);
	*at++ = (uint8_t)value;
	wire->out->size += (size_t)(at - start);
}

void wire_u64(struct wire *wire, uint64_t *value)
{
	if (wire->reading)
		*value = read_number(wire);
	else
		write_number(wire, *value);
}

void wire_bounded(struct wire *wire, uint32_t *value, uint32_t most)
{
	if (!wire->reading) {
		write_number(wire, *value);
		return;
	}
	uint64_t wide = read_number(wire);

	wire_require(wire, wide <= most);
	*value = wire->failed ? 0 : (uint32_t)wide;
}

void wire_u32(struct wire *wire, uint32_t *value)
{
	wire_bounded(wire, value, UINT32_MAX);
}

void wire_bool(struct wire *wire, bool *value)
{
	uint32_t number = !wire->reading && *value;

	wire_bounded(wire, &number, 1);
	if (wire->reading)
		*value = number;
}

void wire_i64(struct wire *wire, int64_t *value)
{
	if (wire->reading) {
		uint64_t zigzag = read_number(wire);

		*value = (int64_t)((zigzag >> 1) ^ -(zigzag & 1));
	} else {
		write_number(wire, ((uint64_t)*value << 1) ^ -(uint64_t)(*value < 0));
	}
}

void wire_walltime(struct wire *wire, struct walltime *time)
{
	wire_i64(wire, &time->seconds);
	wire_bounded(wire, &time->nanoseconds, NANOSECONDS_MAX);
}

void wire_bytes(struct wire *wire, void *bytes, size_t size)
{
	if (!wire->reading) {
		write_bytes(wire, slice_of(bytes, size));
		return;
	}
	struct slice input = read_bytes(wire, size);

	if (input.size == size)
		memcpy(bytes, input.data, size);
	else
		memset(bytes, 0, size);
}

void wire_slice(struct wire *wire, struct slice *slice, size_t most)
{
	if (wire->reading) {
		uint64_t size = read_number(wire);

		wire_require(wire, size <= most);
		*slice = read_bytes(wire, size);
	} else {
		write_number(wire, slice->size);
		write_bytes(wire, *slice);
	}
}

void wire_text(struct wire *wire, char *text, size_t capacity)
{
	struct slice bytes = slice_of_text(wire->reading ? "" : text);

	wire_slice(wire, &bytes, capacity - 1);
	if (wire->reading) {
		memcpy(text, bytes.data, bytes.size);
		text[bytes.size] = '\0';
		wire_require(wire, strlen(text) == bytes.size);
	}
}

void *wire_array(struct wire *wire, void *items, uint32_t *count, uint32_t most, size_t item_size)
{
	/* Each item takes a byte at least, so a short message cannot ask for much memory. */
	wire_bounded(wire, count, (uint32_t)LESSER(most, wire->rest.size));
	return wire->reading ? allocate(*count * item_size) : items;
}

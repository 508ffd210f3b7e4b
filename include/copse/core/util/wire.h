/* The one encoder and bounds-checked decoder, for messages and for stored values.
 *
 * A layout is a function that passes each field to a wire_* call. The same function writes or reads,
 * depending on how the wire was opened. A failed read yields zeros and marks the wire as failed, so a layout
 * needs no checks of its own and its caller asks wire_done() once. Integers are LEB128. */
#ifndef COPSE_CORE_UTIL_WIRE_H
#define COPSE_CORE_UTIL_WIRE_H

#include "copse/core/util/base.h"

struct wire {
	bool reading;
	bool failed;
	struct slice rest;  /* Reading: what is left. */
	struct buffer *out; /* Writing: what is written. */
	size_t capacity;
};

struct wire wire_reader(struct slice bytes);
struct wire wire_writer(void);

/* Reading: whether every field was valid and no bytes are left over. */
bool wire_done(const struct wire *wire);
/* Writing: return the bytes. The caller gets the reference to them. */
struct buffer *wire_finish(struct wire *wire);

/* Reading: mark the wire as failed unless the condition is true. Writing: do nothing. */
void wire_require(struct wire *wire, bool condition);

void wire_bool(struct wire *wire, bool *value);
void wire_u32(struct wire *wire, uint32_t *value);
void wire_u64(struct wire *wire, uint64_t *value);
void wire_i64(struct wire *wire, int64_t *value);
void wire_walltime(struct wire *wire, struct walltime *time);
/* A number of at most `most`: a count, or an enumeration kept in a uint32_t. */
void wire_bounded(struct wire *wire, uint32_t *value, uint32_t most);
/* Exactly `size` bytes. */
void wire_bytes(struct wire *wire, void *bytes, size_t size);
/* Up to `most` bytes. A slice that is read points into the input. */
void wire_slice(struct wire *wire, struct slice *slice, size_t most);
/* A string that fits `capacity` with its terminator. */
void wire_text(struct wire *wire, char *text, size_t capacity);
/* The length of an array of up to `most` items, which the caller then passes one by one. Returns the array.
 * Reading allocates it, zeroed, and the caller frees it even after a failure. */
void *wire_array(struct wire *wire, void *items, uint32_t *count, uint32_t most, size_t item_size);

#endif

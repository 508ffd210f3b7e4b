/* What a fuzz target gives to libFuzzer, or to the plain driver in replay.c. */
#ifndef COPSE_TESTS_FUZZ_TARGET_H
#define COPSE_TESTS_FUZZ_TARGET_H

#include "copse/core/util/base.h"

#include <assert.h>

#ifdef NDEBUG
#error "the targets state their properties with assert()"
#endif

/* Returns 0, or ends the process on a finding. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* Take up to `size` bytes off the front of the input. */
static inline struct slice take_bytes(struct slice *input, size_t size)
{
	struct slice taken = slice_of(input->data, LESSER(size, input->size));

	*input = slice_of(input->data + taken.size, input->size - taken.size);
	return taken;
}

/* 0 once the input has run out. */
static inline uint8_t take_byte(struct slice *input)
{
	return input->size ? *take_bytes(input, 1).data : 0;
}

#endif

/* The records of a store's log, and the batches in them. */
#include "store/batch.h"
#include "store/segment_record.h"
#include "target.h"

#include <string.h>

static const struct mark START = {.salt = 1, .segment = 1};

static void read_segment(struct slice rest)
{
	struct mark mark = START;
	struct record record;

	while (record_decode(&mark, rest, &record)) {
		assert(RECORD_HEADER_SIZE + (size_t)record.size <= rest.size);
		take_bytes(&rest, RECORD_HEADER_SIZE + record.size);
	}
	record_find_witness(&mark, rest);
}

/* No fuzzer would find a header with a true guard, so it gets one, with any size and checksum. */
static void read_record(struct slice input)
{
	uint8_t kind = take_byte(&input), excess = take_byte(&input), place = take_byte(&input);
	uint8_t harm = take_byte(&input);
	struct record written = {.kind = kind % RECORD_KINDS,
				 .size = (uint32_t)input.size + (excess < 128 ? excess : -(uint32_t)excess),
				 .durable = place,
				 .checksum = record_checksum(input)},
		      read;
	struct buffer *bytes = buffer_new(RECORD_HEADER_SIZE + input.size);
	struct mark writer = START, reader = START;

	record_encode(&writer, &written, bytes->data);
	memcpy(bytes->data + RECORD_HEADER_SIZE, input.data, input.size);
	bytes->data[place % bytes->size] ^= harm;
	bool whole = record_decode(&reader, buffer_slice(bytes), &read);

	assert(whole == (!excess && !harm));
	assert(reader.chain == (whole ? writer.chain : START.chain));
	read_segment(buffer_slice(bytes));
	buffer_unref(bytes);
}

static void read_batch(struct slice batch)
{
	struct memtable *table = memtable_new();
	struct slice before = slice_of("", 0);

	batch_apply(batch, table);
	for (struct cell *cell = memtable_seek(table, before); cell; cell = memtable_next(cell)) {
		assert(slice_compare(before, cell_key(cell)) < 0 && !cell->dirty);
		assert(cell->removed || memmem(batch.data, batch.size, cell->value, cell->value_size));
		before = cell_key(cell);
	}
	memtable_release(table);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	read_segment(slice_of(data, size));
	read_record(slice_of(data, size));
	read_batch(slice_of(data, size));
	return 0;
}

/* Fuzzes the records of a store's log, and the batches in them. */
#include "store/batch.h"
#include "store/segment_record.h"
#include "target.h"

#include <string.h>

static const struct log_position START = {.salt = 1, .segment = 1};

static void read_segment(struct slice rest)
{
	struct log_position position = START;
	struct segment_record record;

	while (segment_record_decode(&position, rest, &record)) {
		assert(SEGMENT_RECORD_HEADER_SIZE + (size_t)record.size <= rest.size);
		take_bytes(&rest, SEGMENT_RECORD_HEADER_SIZE + record.size);
	}
	segment_record_find_sync_proof(&position, rest);
}

/* No fuzzer would find a header with a valid hash, so this builds one, with any size and checksum. */
static void read_record(struct slice input)
{
	uint8_t kind = take_byte(&input), excess = take_byte(&input), offset = take_byte(&input);
	uint8_t damage = take_byte(&input);
	struct segment_record written = {.kind = kind % SEGMENT_RECORD_KINDS,
					 .size = (uint32_t)input.size +
						 (excess < 128 ? excess : -(uint32_t)excess),
					 .durable = offset,
					 .checksum = segment_record_checksum(input)},
			      read;
	struct buffer *bytes = buffer_new(SEGMENT_RECORD_HEADER_SIZE + input.size);
	struct log_position writer = START, reader = START;

	segment_record_encode(&writer, &written, bytes->data);
	memcpy(bytes->data + SEGMENT_RECORD_HEADER_SIZE, input.data, input.size);
	bytes->data[offset % bytes->size] ^= damage;
	bool whole = segment_record_decode(&reader, buffer_slice(bytes), &read);

	assert(whole == (!excess && !damage));
	assert(reader.running_hash == (whole ? writer.running_hash : START.running_hash));
	read_segment(buffer_slice(bytes));
	buffer_unref(bytes);
}

static void read_batch(struct slice batch)
{
	struct memtable *table = memtable_new();
	struct slice before = slice_of("", 0);

	batch_apply(batch, table);
	for (struct memtable_cell *cell = memtable_seek(table, before); cell; cell = memtable_next(cell)) {
		assert(slice_compare(before, cell_key(cell)) < 0 && !cell->dirty);
		assert(cell->removed || memmem(batch.data, batch.size, cell->value, cell->value_size));
		before = cell_key(cell);
	}
	memtable_unref(table);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	read_segment(slice_of(data, size));
	read_record(slice_of(data, size));
	read_batch(slice_of(data, size));
	return 0;
}

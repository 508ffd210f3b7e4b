#include "store/segment_record.h"

#include <assert.h>
#include <endian.h>
#include <string.h>
#include <xxhash.h>

#define MAGIC 0xc5 /* The first byte of a header, to search for. */

/* Little-endian. */
struct header {
	uint8_t magic, kind;
	uint16_t zero;
	uint32_t size, durable;
	uint32_t guard; /* A hash of the other fields, the salt and the header's own place. */
	uint64_t checksum;
};

static_assert(sizeof(struct header) == RECORD_HEADER_SIZE, "a header has no padding");

uint64_t record_checksum(struct slice body)
{
	return XXH3_64bits(body.data, body.size);
}

static uint32_t guard_of(struct header header, uint64_t salt, uint64_t point)
{
	header.guard = 0;
	return htole32((uint32_t)XXH3_64bits_withSeed(&header, sizeof(header), salt + point));
}

static bool header_read(struct slice bytes, uint64_t salt, uint64_t point, struct header *header)
{
	if (bytes.size < sizeof(*header))
		return false;
	memcpy(header, bytes.data, sizeof(*header));
	return header->magic == MAGIC && header->kind < RECORD_KINDS &&
	       header->guard == guard_of(*header, salt, point);
}

static void advance(struct mark *mark, const struct header *header)
{
	mark->chain = XXH3_64bits_withSeed(header, sizeof(*header), mark->chain);
	if (header->kind == RECORD_END) {
		mark->segment++;
		mark->offset = 0;
	} else {
		mark->offset += RECORD_HEADER_SIZE + le32toh(header->size);
	}
}

/* A batch's checksum also covers the whole chain, since it is the batches that count. */
static uint64_t chained(const struct mark *mark, uint32_t kind, uint64_t checksum)
{
	return kind == RECORD_BATCH ? checksum ^ mark->chain : checksum;
}

void record_encode(struct mark *mark, const struct record *record, uint8_t header[RECORD_HEADER_SIZE])
{
	struct header fields = {
		.magic = MAGIC,
		.kind = (uint8_t)record->kind,
		.size = htole32(record->size),
		.durable = htole32(record->durable),
		.checksum = htole64(chained(mark, record->kind, record->checksum)),
	};

	fields.guard = guard_of(fields, mark->salt, log_point(mark->segment, mark->offset));
	memcpy(header, &fields, sizeof(fields));
	advance(mark, &fields);
}

static bool decode(struct mark *mark, struct slice bytes, bool skipping, struct record *record)
{
	struct header header;

	if (!header_read(bytes, mark->salt, log_point(mark->segment, mark->offset), &header))
		return false;
	*record = (struct record){
		.kind = header.kind,
		.size = le32toh(header.size),
		.durable = le32toh(header.durable),
		.checksum = chained(mark, header.kind, le64toh(header.checksum)),
	};
	if (record->size > bytes.size - sizeof(header))
		return false;
	if (skipping ? record->kind != RECORD_BLOB
		     : record->checksum !=
			       record_checksum(slice_of(bytes.data + sizeof(header), record->size)))
		return false;
	advance(mark, &header);
	return true;
}

bool record_decode(struct mark *mark, struct slice bytes, struct record *record)
{
	return decode(mark, bytes, false, record);
}

bool record_skip_blob(struct mark *mark, struct slice bytes, struct record *record)
{
	return decode(mark, bytes, true, record);
}

bool record_find_witness(const struct mark *mark, struct slice bytes)
{
	struct header header;

	for (size_t at = 0; at < bytes.size; at++) {
		uint64_t point = log_point(mark->segment, mark->offset) + at;

		if (bytes.data[at] == MAGIC &&
		    header_read(slice_of(bytes.data + at, bytes.size - at), mark->salt, point, &header) &&
		    le32toh(header.durable) > mark->offset)
			return true;
	}
	return false;
}

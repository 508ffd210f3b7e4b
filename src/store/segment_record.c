/* Encodes and verifies the headers of records. */
#include "store/segment_record.h"

#include <assert.h>
#include <endian.h>
#include <string.h>
#include <xxhash.h>

#define MAGIC 0xc5 /* The first byte of a header, to search for. */

/* All fields are little-endian. */
struct segment_record_header {
	uint8_t magic, kind;
	uint16_t zero;
	uint32_t size, durable;
	uint32_t header_hash; /* Covers the other fields, the salt and the header's own position. */
	uint64_t checksum;
};

static_assert(sizeof(struct segment_record_header) == SEGMENT_RECORD_HEADER_SIZE, "a header has no padding");

uint64_t segment_record_checksum(struct slice body)
{
	return XXH3_64bits(body.data, body.size);
}

static uint32_t header_hash_of(struct segment_record_header header, uint64_t salt, uint64_t point)
{
	header.header_hash = 0;
	return htole32((uint32_t)XXH3_64bits_withSeed(&header, sizeof(header), salt + point));
}

static bool header_read(struct slice bytes, uint64_t salt, uint64_t point,
			struct segment_record_header *header)
{
	if (bytes.size < sizeof(*header))
		return false;
	memcpy(header, bytes.data, sizeof(*header));
	return header->magic == MAGIC && header->kind < SEGMENT_RECORD_KINDS &&
	       header->header_hash == header_hash_of(*header, salt, point);
}

static void advance(struct log_position *position, const struct segment_record_header *header)
{
	position->running_hash = XXH3_64bits_withSeed(header, sizeof(*header), position->running_hash);
	if (header->kind == SEGMENT_RECORD_END) {
		position->segment++;
		position->offset = 0;
	} else {
		position->offset += SEGMENT_RECORD_HEADER_SIZE + le32toh(header->size);
	}
}

/* A batch's checksum also covers all earlier headers, since only batches change the cells. */
static uint64_t with_running_hash(const struct log_position *position, uint32_t kind, uint64_t checksum)
{
	return kind == SEGMENT_RECORD_BATCH ? checksum ^ position->running_hash : checksum;
}

void segment_record_encode(struct log_position *position, const struct segment_record *record,
			   uint8_t header[SEGMENT_RECORD_HEADER_SIZE])
{
	struct segment_record_header fields = {
		.magic = MAGIC,
		.kind = (uint8_t)record->kind,
		.size = htole32(record->size),
		.durable = htole32(record->durable),
		.checksum = htole64(with_running_hash(position, record->kind, record->checksum)),
	};

	fields.header_hash =
		header_hash_of(fields, position->salt, log_point(position->segment, position->offset));
	memcpy(header, &fields, sizeof(fields));
	advance(position, &fields);
}

static bool decode(struct log_position *position, struct slice bytes, bool skipping,
		   struct segment_record *record)
{
	struct segment_record_header header;

	if (!header_read(bytes, position->salt, log_point(position->segment, position->offset), &header))
		return false;
	*record = (struct segment_record){
		.kind = header.kind,
		.size = le32toh(header.size),
		.durable = le32toh(header.durable),
		.checksum = with_running_hash(position, header.kind, le64toh(header.checksum)),
	};
	if (record->size > bytes.size - sizeof(header))
		return false;
	if (skipping ? record->kind != SEGMENT_RECORD_BLOB
		     : record->checksum !=
			       segment_record_checksum(slice_of(bytes.data + sizeof(header), record->size)))
		return false;
	advance(position, &header);
	return true;
}

bool segment_record_decode(struct log_position *position, struct slice bytes, struct segment_record *record)
{
	return decode(position, bytes, false, record);
}

bool segment_record_skip_blob(struct log_position *position, struct slice bytes,
			      struct segment_record *record)
{
	return decode(position, bytes, true, record);
}

bool segment_record_find_sync_proof(const struct log_position *position, struct slice bytes)
{
	struct segment_record_header header;

	for (size_t at = 0; at < bytes.size; at++) {
		uint64_t point = log_point(position->segment, position->offset) + at;

		if (bytes.data[at] == MAGIC &&
		    header_read(slice_of(bytes.data + at, bytes.size - at), position->salt, point, &header) &&
		    le32toh(header.durable) > position->offset)
			return true;
	}
	return false;
}

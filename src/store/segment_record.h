/* The records that a segment is made of. */
#ifndef COPSE_STORE_SEGMENT_RECORD_H
#define COPSE_STORE_SEGMENT_RECORD_H

#include "copse/core/util/base.h"

#define SEGMENT_RECORD_HEADER_SIZE 24
#define SEGMENT_RECORD_SIZE_MAX                                                                              \
	(1024 * MIB) /* Keeps offsets within 32 bits; `busy` stops a batch far sooner. */

enum segment_record_kind {
	SEGMENT_RECORD_BLOB,
	SEGMENT_RECORD_BATCH,
	SEGMENT_RECORD_END,
	SEGMENT_RECORD_KINDS
};

struct segment_record {
	uint32_t kind;     /* enum segment_record_kind */
	uint32_t size;     /* Of the body, which follows the header. */
	uint32_t durable;  /* This many bytes of the segment were known to be durable when it was made. */
	uint64_t checksum; /* Of the body. */
};

/* A point between two records of one store's log. */
struct log_position {
	uint64_t salt; /* Random and fixed, so that no file's content and no other store can pass for a
			  record. */
	uint64_t running_hash; /* A hash of all headers so far, so that a record is valid only after its own
				  past. */
	uint32_t segment, offset;
};

/* A number that rises along the log. */
static inline uint64_t log_point(uint32_t segment, uint32_t offset)
{
	return (uint64_t)segment << 32 | offset;
}

uint64_t segment_record_checksum(struct slice body);

/* Fill the header of the record at `position`, and move the mark past it. */
void segment_record_encode(struct log_position *position, const struct segment_record *record,
			   uint8_t header[SEGMENT_RECORD_HEADER_SIZE]);
/* If `bytes` begin with the whole record that belongs at `position`, move the mark past it. */
bool segment_record_decode(struct log_position *position, struct slice bytes, struct segment_record *record);
/* The same for a blob whose header is sound, whatever its body holds. */
bool segment_record_skip_blob(struct log_position *position, struct slice bytes,
			      struct segment_record *record);
/* Whether some header in `bytes`, which begin at `position`, tells that the log was durable beyond the mark.
 */
bool segment_record_find_sync_proof(const struct log_position *position, struct slice bytes);

#endif

/* The records that a segment is made of, and positions in the log. */
#ifndef COPSE_STORE_SEGMENT_RECORD_H
#define COPSE_STORE_SEGMENT_RECORD_H

#include "copse/core/util/base.h"

#define SEGMENT_RECORD_HEADER_SIZE 24
/* This keeps offsets within 32 bits. The disk's `busy` stops a batch from growing far sooner. */
#define SEGMENT_RECORD_SIZE_MAX (1024 * MIB)

enum segment_record_kind {
	SEGMENT_RECORD_BLOB,
	SEGMENT_RECORD_BATCH,
	SEGMENT_RECORD_END,
	SEGMENT_RECORD_KINDS
};

struct segment_record {
	uint32_t kind;     /* enum segment_record_kind */
	uint32_t size;     /* Bytes of the body, which follows the header. */
	uint32_t durable;  /* Bytes of the segment known to be durable when the record was made. */
	uint64_t checksum; /* Of the body. */
};

/* A position between two records of one store's log, with the state that verifies the next record. */
struct log_position {
	/* Random and fixed for a store, so that neither file content nor another store's log can pass for a
	 * record. */
	uint64_t salt;
	/* A hash of all headers so far, so that a record is valid only after the same earlier records. */
	uint64_t running_hash;
	uint32_t segment, offset;
};

/* A segment and an offset as one number that rises along the log. */
static inline uint64_t log_point(uint32_t segment, uint32_t offset)
{
	return (uint64_t)segment << 32 | offset;
}

uint64_t segment_record_checksum(struct slice body);

/* Fill the header of the record at `position`, and move `position` past the record. */
void segment_record_encode(struct log_position *position, const struct segment_record *record,
			   uint8_t header[SEGMENT_RECORD_HEADER_SIZE]);
/* If `bytes` begin with the whole record that belongs at `position`, move `position` past it. */
bool segment_record_decode(struct log_position *position, struct slice bytes, struct segment_record *record);
/* If `bytes` begin with the valid header of a blob, move `position` past that blob, even if its body is
 * damaged. */
bool segment_record_skip_blob(struct log_position *position, struct slice bytes,
			      struct segment_record *record);
/* Whether some header in `bytes`, which begin at `position`, shows that the log was durable beyond
 * `position`. */
bool segment_record_find_sync_proof(const struct log_position *position, struct slice bytes);

#endif

/* The records that a segment is made of. */
#ifndef COPSE_STORE_SEGMENT_RECORD_H
#define COPSE_STORE_SEGMENT_RECORD_H

#include "copse/core/util/base.h"

#define RECORD_HEADER_SIZE 24
#define RECORD_SIZE_MAX (1024 * MIB) /* Keeps offsets within 32 bits; `busy` stops a batch far sooner. */

enum record_kind { RECORD_BLOB, RECORD_BATCH, RECORD_END, RECORD_KINDS };

struct record {
	uint32_t kind;     /* enum record_kind */
	uint32_t size;     /* Of the body, which follows the header. */
	uint32_t durable;  /* This many bytes of the segment were known to be durable when it was made. */
	uint64_t checksum; /* Of the body. */
};

/* A point between two records of one store's log. */
struct mark {
	uint64_t salt;  /* Random and fixed, so that no file's content and no other store can pass for a
			   record. */
	uint64_t chain; /* A hash of all headers so far, so that a record is valid only after its own past. */
	uint32_t segment, offset;
};

/* A number that rises along the log. */
static inline uint64_t log_point(uint32_t segment, uint32_t offset)
{
	return (uint64_t)segment << 32 | offset;
}

uint64_t record_checksum(struct slice body);

/* Fill the header of the record at `mark`, and move the mark past it. */
void record_encode(struct mark *mark, const struct record *record, uint8_t header[RECORD_HEADER_SIZE]);
/* If `bytes` begin with the whole record that belongs at `mark`, move the mark past it. */
bool record_decode(struct mark *mark, struct slice bytes, struct record *record);
/* The same for a blob whose header is sound, whatever its body holds. */
bool record_skip_blob(struct mark *mark, struct slice bytes, struct record *record);
/* Whether some header in `bytes`, which begin at `mark`, tells that the log was durable beyond the mark. */
bool record_find_witness(const struct mark *mark, struct slice bytes);

#endif

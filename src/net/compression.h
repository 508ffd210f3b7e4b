/* Compression of frames with Zstandard, a TLS record's worth at a time and each apart from the others. */
#ifndef COPSE_NET_COMPRESSION_H
#define COPSE_NET_COMPRESSION_H

#include "net/frame.h"

/* For all links of a process. Zeroed at first. */
struct packer {
	struct ZSTD_CCtx_s *compressor;
	struct ZSTD_DCtx_s *decompressor;
	uint8_t packed[FRAME_MAX], unpacked[FRAME_MAX];
};

/* For one link, so that little time goes to data that does not shrink. Zeroed at first. */
struct packing {
	uint32_t pause, skips_left;
};

/* One frame of LANE_PACKED that holds these, until the next call; or they themselves if it would save little.
 */
struct slice pack(struct packer *packer, struct packing *packing, struct slice frames);
/* The frames in a message of LANE_PACKED, until the next call; or none if it is malformed. */
struct slice unpack(struct packer *packer, struct slice message);
void packer_clear(struct packer *packer);

#endif

/* Compression of frames with Zstandard, a TLS record's worth at a time and each apart from the others. */
#ifndef COPSE_NET_COMPRESSION_H
#define COPSE_NET_COMPRESSION_H

#include "net/frame.h"

/* For all links of a process. Zeroed at first. */
struct compression_codec {
	struct ZSTD_CCtx_s *compressor;
	struct ZSTD_DCtx_s *decompressor;
	uint8_t compressed[FRAME_MAX], decompressed[FRAME_MAX];
};

/* For one link, so that little time goes to data that does not shrink. Zeroed at first. */
struct compression_backoff {
	uint32_t pause, skips_left;
};

/* One frame of LANE_COMPRESSED that holds these, until the next call; or they themselves if it would save
 * little.
 */
struct slice compress_frames(struct compression_codec *codec, struct compression_backoff *backoff,
			     struct slice frames);
/* The frames in a message of LANE_COMPRESSED, until the next call; or none if it is malformed. */
struct slice decompress_frames(struct compression_codec *codec, struct slice message);
void compression_codec_clear(struct compression_codec *codec);

#endif

/* Compression of frames with Zstandard. Each block is one TLS record's worth, and is independent of the
 * others. */
#ifndef COPSE_NET_COMPRESSION_H
#define COPSE_NET_COMPRESSION_H

#include "net/frame.h"

/* The Zstandard contexts and buffers, which all links of a process share. Zeroed at first. */
struct compression_codec {
	struct ZSTD_CCtx_s *compressor;
	struct ZSTD_DCtx_s *decompressor;
	uint8_t compressed[FRAME_MAX], decompressed[FRAME_MAX];
};

/* One link's backoff after data that does not shrink, so that little time is spent on such data. Zeroed at
 * first. */
struct compression_backoff {
	uint32_t pause, skips_left;
};

/* Compress `frames` into one frame of LANE_COMPRESSED, which is valid until the next call. Returns `frames`
 * unchanged if that would save little. */
struct slice compress_frames(struct compression_codec *codec, struct compression_backoff *backoff,
			     struct slice frames);
/* Returns the frames in a message of LANE_COMPRESSED, which are valid until the next call, or an empty slice
 * if the message is malformed. */
struct slice decompress_frames(struct compression_codec *codec, struct slice message);
void compression_codec_clear(struct compression_codec *codec);

#endif

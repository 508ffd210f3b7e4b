/* Compresses and decompresses blocks of frames. */
#include "net/compression.h"

#include <zstd.h>

#define LEVEL 1
#define FRAMES_MIN 512 /* Bytes: a smaller block is not compressed. */
#define PAUSE_MAX 63   /* The most blocks that are skipped after one has failed to shrink. */

struct slice compress_frames(struct compression_codec *codec, struct compression_backoff *backoff,
			     struct slice frames)
{
	if (frames.size < FRAMES_MIN)
		return frames;
	if (backoff->skips_left) {
		backoff->skips_left--;
		return frames;
	}
	if (!codec->compressor && !(codec->compressor = ZSTD_createCCtx()))
		return frames;
	size_t size = ZSTD_compressCCtx(codec->compressor, codec->compressed + FRAME_HEADER_SIZE,
					frames.size - frames.size / 8, frames.data, frames.size, LEVEL);

	if (ZSTD_isError(size)) {
		backoff->skips_left = backoff->pause = LESSER(2 * backoff->pause + 1, PAUSE_MAX);
		return frames;
	}
	backoff->pause = 0;
	frame_header(codec->compressed, LANE_COMPRESSED, size);
	return slice_of(codec->compressed, FRAME_HEADER_SIZE + size);
}

struct slice decompress_frames(struct compression_codec *codec, struct slice message)
{
	if (!codec->decompressor && !(codec->decompressor = ZSTD_createDCtx()))
		return slice_of(NULL, 0);
	/* Accept only the current format. The library also reads those of its early releases, whose decoders
	 * are seldom used. */
	bool current = message.size >= 4 &&
		       (message.data[0] | message.data[1] << 8 | message.data[2] << 16 |
			(uint32_t)message.data[3] << 24) == ZSTD_MAGICNUMBER &&
		       ZSTD_findFrameCompressedSize(message.data, message.size) == message.size;
	size_t size = current ? ZSTD_decompressDCtx(codec->decompressor, codec->decompressed,
						    sizeof(codec->decompressed), message.data, message.size)
			      : 0;

	return slice_of(codec->decompressed, ZSTD_isError(size) ? 0 : size);
}

void compression_codec_clear(struct compression_codec *codec)
{
	ZSTD_freeCCtx(codec->compressor);
	ZSTD_freeDCtx(codec->decompressor);
	codec->compressor = NULL;
	codec->decompressor = NULL;
}

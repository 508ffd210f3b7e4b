#include "net/compression.h"

#include <zstd.h>

#define LEVEL 1
#define FRAMES_LEAST 512 /* Bytes. */
#define PAUSE_MAX 63     /* Records that are not tried after one has failed to shrink. */

struct slice pack(struct packer *packer, struct packing *packing, struct slice frames)
{
	if (frames.size < FRAMES_LEAST)
		return frames;
	if (packing->skips_left) {
		packing->skips_left--;
		return frames;
	}
	if (!packer->compressor && !(packer->compressor = ZSTD_createCCtx()))
		return frames;
	size_t size = ZSTD_compressCCtx(packer->compressor, packer->packed + FRAME_HEADER_SIZE,
					frames.size - frames.size / 8, frames.data, frames.size, LEVEL);

	if (ZSTD_isError(size)) {
		packing->skips_left = packing->pause = LESSER(2 * packing->pause + 1, PAUSE_MAX);
		return frames;
	}
	packing->pause = 0;
	frame_header(packer->packed, LANE_PACKED, size);
	return slice_of(packer->packed, FRAME_HEADER_SIZE + size);
}

struct slice unpack(struct packer *packer, struct slice message)
{
	if (!packer->decompressor && !(packer->decompressor = ZSTD_createDCtx()))
		return slice_of(NULL, 0);
	/* The library would also take the formats of its early releases, whose decoders are seldom used. */
	bool current = message.size >= 4 &&
		       (message.data[0] | message.data[1] << 8 | message.data[2] << 16 |
			(uint32_t)message.data[3] << 24) == ZSTD_MAGICNUMBER &&
		       ZSTD_findFrameCompressedSize(message.data, message.size) == message.size;
	size_t size = current ? ZSTD_decompressDCtx(packer->decompressor, packer->unpacked,
						    sizeof(packer->unpacked), message.data, message.size)
			      : 0;

	return slice_of(packer->unpacked, ZSTD_isError(size) ? 0 : size);
}

void packer_clear(struct packer *packer)
{
	ZSTD_freeCCtx(packer->compressor);
	ZSTD_freeDCtx(packer->decompressor);
	packer->compressor = NULL;
	packer->decompressor = NULL;
}

#include "net/handshake.h"

#include <errno.h>
#include <string.h>

static const int ERRORS[] = {
	[REFUSAL_VERSION] = -EPROTONOSUPPORT,
	[REFUSAL_VOLUME] = -EXDEV,
	[REFUSAL_REMOVED] = -EKEYREVOKED,
	[REFUSAL_NO_INVITATION] = -ENOKEY,
	[REFUSAL_EXPIRED] = -EKEYEXPIRED,
	[REFUSAL_USED_UP] = -EKEYREJECTED,
	[REFUSAL_NAME_TAKEN] = -EEXIST,
	[REFUSAL_FULL] = -ENOSPC,
	[REFUSAL_BUSY] = -EBUSY,
	[REFUSAL_UNDECIDED] = -ETIMEDOUT,
};

static void wire_memo(struct wire *wire, struct memo *memo)
{
	wire_bounded(wire, &memo->kind, MEMO_WELCOME);
	if (memo->kind == MEMO_HELLO || memo->kind == MEMO_JOIN) {
		wire_u32(wire, &memo->oldest);
		wire_u32(wire, &memo->newest);
		wire_bytes(wire, memo->volume, VOLUME_ID_SIZE);
	}
	if (memo->kind == MEMO_HELLO) {
		wire_u64(wire, &memo->nonce);
		wire_bool(wire, &memo->doubts);
	}
	if (memo->kind == MEMO_REFUSAL)
		wire_u32(wire, &memo->refusal);
	if (memo->kind == MEMO_WELCOME)
		wire_slice(wire, &memo->view, MESSAGE_MAX);
	if (memo->kind == MEMO_JOIN) {
		wire_bytes(wire, memo->secret, SECRET_SIZE);
		wire_profile(wire, &memo->profile);
	}
}

struct memo memo_opening(enum memo_kind kind, const uint8_t volume[VOLUME_ID_SIZE])
{
	struct memo memo = {.kind = kind, .oldest = PROTOCOL_OLDEST, .newest = PROTOCOL_NEWEST};

	memcpy(memo.volume, volume, VOLUME_ID_SIZE);
	return memo;
}

static bool too_new(const struct memo *memo)
{
	return memo->oldest > PROTOCOL_NEWEST;
}

enum refusal memo_mismatch(const struct memo *memo, const uint8_t volume[VOLUME_ID_SIZE])
{
	if (too_new(memo) || memo->newest < PROTOCOL_OLDEST)
		return REFUSAL_VERSION;
	return memcmp(memo->volume, volume, VOLUME_ID_SIZE) == 0 ? REFUSAL_NONE : REFUSAL_VOLUME;
}

uint32_t memo_version(const struct memo *hello)
{
	return LESSER(hello->newest, PROTOCOL_NEWEST);
}

void memo_send(struct channel *channel, struct memo *memo)
{
	struct wire wire = wire_writer();

	wire_memo(&wire, memo);
	struct buffer *message = wire_finish(&wire);

	channel_send(channel, LANE_MEMO, message);
	buffer_unref(message);
}

void memo_refuse(struct channel *channel, enum refusal refusal)
{
	memo_send(channel, &(struct memo){.kind = MEMO_REFUSAL, .refusal = refusal});
}

bool memo_decode(const struct buffer *message, struct memo *memo)
{
	struct wire wire = wire_reader(buffer_slice(message));

	*memo = (struct memo){0};
	wire_memo(&wire, memo);
	/* What follows the versions of a later release need not be readable for it to be told so. */
	return wire_done(&wire) || too_new(memo);
}

enum refusal refusal_of_error(int error)
{
	for (size_t refusal = 0; refusal < COUNT(ERRORS); refusal++)
		if (ERRORS[refusal] == error)
			return (enum refusal)refusal;
	return REFUSAL_UNDECIDED;
}

int error_of_refusal(uint32_t refusal)
{
	return refusal < COUNT(ERRORS) && ERRORS[refusal] ? ERRORS[refusal] : -EPROTO;
}

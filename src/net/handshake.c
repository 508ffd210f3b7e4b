/* Encodes, decodes and checks handshake messages. */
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
	[REFUSAL_EDGES_ONLY] = -EMEDIUMTYPE,
};

static void wire_handshake(struct wire *wire, struct handshake_message *handshake)
{
	wire_bounded(wire, &handshake->kind, HANDSHAKE_WELCOME);
	if (handshake->kind == HANDSHAKE_HELLO || handshake->kind == HANDSHAKE_JOIN) {
		wire_u32(wire, &handshake->oldest);
		wire_u32(wire, &handshake->newest);
		wire_bytes(wire, handshake->volume, VOLUME_ID_SIZE);
	}
	if (handshake->kind == HANDSHAKE_HELLO) {
		wire_u64(wire, &handshake->nonce);
		wire_bool(wire, &handshake->needs_link);
		if (wire->reading ? wire->rest.size > 0 && handshake->oldest >= LEVEL_2
				  : handshake->credentials_size > 0) {
			wire_bounded(wire, &handshake->credentials_size, CREDENTIALS_MAX);
			wire_bytes(wire, handshake->credentials, handshake->credentials_size);
		}
	}
	if (handshake->kind == HANDSHAKE_REFUSAL)
		wire_u32(wire, &handshake->refusal);
	if (handshake->kind == HANDSHAKE_WELCOME)
		wire_slice(wire, &handshake->view, MESSAGE_MAX);
	if (handshake->kind == HANDSHAKE_JOIN) {
		wire_bytes(wire, handshake->secret, SECRET_SIZE);
		wire_profile(wire, &handshake->profile);
	}
}

struct handshake_message handshake_opening(enum handshake_kind kind, const uint8_t volume[VOLUME_ID_SIZE])
{
	struct handshake_message handshake = {
		.kind = kind, .oldest = PROTOCOL_OLDEST, .newest = PROTOCOL_NEWEST};

	memcpy(handshake.volume, volume, VOLUME_ID_SIZE);
	return handshake;
}

static bool too_new(const struct handshake_message *handshake)
{
	return handshake->oldest > PROTOCOL_NEWEST;
}

enum handshake_refusal handshake_mismatch(const struct handshake_message *handshake,
					  const uint8_t volume[VOLUME_ID_SIZE])
{
	if (too_new(handshake) || handshake->newest < PROTOCOL_OLDEST)
		return REFUSAL_VERSION;
	return memcmp(handshake->volume, volume, VOLUME_ID_SIZE) == 0 ? REFUSAL_NONE : REFUSAL_VOLUME;
}

uint32_t handshake_version(const struct handshake_message *hello)
{
	return LESSER(hello->newest, PROTOCOL_NEWEST);
}

void handshake_send(struct channel *channel, struct handshake_message *handshake)
{
	struct wire wire = wire_writer();

	wire_handshake(&wire, handshake);
	struct buffer *message = wire_finish(&wire);

	channel_send(channel, LANE_HANDSHAKE, message);
	buffer_unref(message);
}

void handshake_refuse(struct channel *channel, enum handshake_refusal refusal)
{
	handshake_send(channel, &(struct handshake_message){.kind = HANDSHAKE_REFUSAL, .refusal = refusal});
}

bool handshake_decode(const struct buffer *message, struct handshake_message *handshake)
{
	struct wire wire = wire_reader(buffer_slice(message));

	*handshake = (struct handshake_message){0};
	wire_handshake(&wire, handshake);
	/* A later release must be refused by its versions alone, even if the rest of its message cannot be
	 * decoded. */
	return wire_done(&wire) || too_new(handshake);
}

enum handshake_refusal refusal_of_error(int error)
{
	for (size_t refusal = 0; refusal < COUNT(ERRORS); refusal++)
		if (ERRORS[refusal] == error)
			return (enum handshake_refusal)refusal;
	return REFUSAL_UNDECIDED;
}

int error_of_refusal(uint32_t refusal)
{
	return refusal < COUNT(ERRORS) && ERRORS[refusal] ? ERRORS[refusal] : -EPROTO;
}

/* The handshake: the messages that two daemons exchange after TLS is up, outside the core's protocol.
 *
 * For a link, the dialler sends HELLO and so does the other side; then the peer with the lower id sends
 * ACCEPT. For a join, the newcomer sends JOIN and the member WELCOME. A REFUSAL can replace any answer. */
#ifndef COPSE_NET_HANDSHAKE_H
#define COPSE_NET_HANDSHAKE_H

#include "copse/core/peer/peer.h"
#include "copse/net/token.h"
#include "net/channel.h"

/* The protocol versions that this release speaks, which are the feature levels that it knows. Tests override
 * them to build stand-ins for other releases. */
#ifndef PROTOCOL_NEWEST
#define PROTOCOL_OLDEST LEVEL_1
#define PROTOCOL_NEWEST LEVEL_NEWEST
#endif

/* These numbers and layouts hold for all versions, so that any two releases can refuse each other. */
enum handshake_kind {
	HANDSHAKE_HELLO,
	HANDSHAKE_ACCEPT,
	HANDSHAKE_REFUSAL,
	HANDSHAKE_JOIN,
	HANDSHAKE_WELCOME
};

enum handshake_refusal {
	REFUSAL_NONE,
	REFUSAL_VERSION,
	REFUSAL_VOLUME,
	REFUSAL_UNKNOWN_KEY,
	REFUSAL_REMOVED,
	REFUSAL_DUPLICATE, /* Another process with the same key is linked. */
	REFUSAL_LINKED,    /* This process is linked already. */
	REFUSAL_NO_INVITATION,
	REFUSAL_EXPIRED,
	REFUSAL_USED_UP,
	REFUSAL_NAME_TAKEN,
	REFUSAL_FULL,
	REFUSAL_BUSY,
	REFUSAL_UNDECIDED, /* The council did not answer, and may yet admit the newcomer. */
	REFUSAL_EDGES_ONLY,
};

struct handshake_message {
	uint32_t kind;           /* enum handshake_kind */
	uint32_t oldest, newest; /* Hello and join: protocol versions. Both use the newest in common. */
	uint8_t volume[VOLUME_ID_SIZE]; /* Hello and join. */
	uint64_t nonce;                 /* Hello: tells one process from another with the same key. */
	bool needs_link;                /* Hello: the sender has no healthy link to the receiver. */
	uint32_t credentials_size;      /* Hello, from level 2 on: see peer_credentials(). */
	uint8_t credentials[CREDENTIALS_MAX];
	uint32_t refusal;            /* enum handshake_refusal */
	uint8_t secret[SECRET_SIZE]; /* Join. */
	struct profile profile;      /* Join. */
	struct slice view;           /* Welcome. */
};

/* Make a hello or a join with this release's versions. */
struct handshake_message handshake_opening(enum handshake_kind kind, const uint8_t volume[VOLUME_ID_SIZE]);
/* Check that a hello or a join is for `volume` and shares a version with this release. Returns the refusal if
 * not, and otherwise REFUSAL_NONE. */
enum handshake_refusal handshake_mismatch(const struct handshake_message *handshake,
					  const uint8_t volume[VOLUME_ID_SIZE]);
/* The version to speak with the sender of a hello that has no mismatch. */
uint32_t handshake_version(const struct handshake_message *hello);

void handshake_send(struct channel *channel, struct handshake_message *handshake);
void handshake_refuse(struct channel *channel, enum handshake_refusal refusal);
bool handshake_decode(const struct buffer *message, struct handshake_message *handshake);

/* Convert between refusals and the errnos of peer_admit() and join_volume(). */
enum handshake_refusal refusal_of_error(int error);
int error_of_refusal(uint32_t refusal);

#endif

/* An invitation as one line of text: "copse1", then its fields and a checksum in base 32. */
#ifndef COPSE_NET_TOKEN_H
#define COPSE_NET_TOKEN_H

#include "copse/core/model/view.h"

#define SECRET_SIZE 16
/* A fingerprint is the start of a key's SHA-256. That is enough, since a forger needs a second preimage. */
#define FINGERPRINT_SIZE 16
#define CONTACTS_MAX 3 /* The inviter, and two members in case it is away. */
/* Bytes: the longest token in the widest encoding, with room to spare. */
#define TOKEN_INPUT_MAX (64 * KIB)

/* A member to join through. */
struct token_contact {
	uint8_t fingerprint[FINGERPRINT_SIZE];
	char addresses[ADDRESSES_MAX + 1];
};

struct token {
	uint8_t volume[VOLUME_ID_SIZE];
	uint8_t secret[SECRET_SIZE];
	uint32_t contact_count;
	struct token_contact contacts[CONTACTS_MAX];
};

/* Does nothing if the token is full. */
void token_add_contact(struct token *token, const struct profile *member);
bool token_contact_has_key(const struct token_contact *contact, const uint8_t key[KEY_SIZE]);

char *token_format(const struct token *token); /* The caller frees it. */

/* Read a token as people paste or save it: in any letter case, in UTF-8, UTF-16 or UTF-32, with
 * quotes, spaces, line breaks and the quoting marks of e-mail. -ENODATA: there is nothing else.
 * -EINVAL: it is no token. -E2BIG: there are several. -EBADMSG: it is mistyped or cut short. */
int token_parse(struct slice input, struct token *token);

#endif

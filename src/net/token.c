/* Formats tokens, and parses them as people paste them. */
#include "copse/net/token.h"

#include "copse/net/identity.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define PREFIX "copse1"
#define PREFIX_SIZE (sizeof(PREFIX) - 1)
#define CHECKSUM_SIZE 4 /* Bytes: one typing mistake in four billion passes, and then fails to join. */
#define SYMBOL_BITS 5

/* The alphabet leaves out 1, b, i and o, which are easily misread. */
static const char ALPHABET[] = "qpzry9x8gf2tvdw0s3jn54khce6mua7l";

static void wire_token(struct wire *wire, struct token *token)
{
	wire_bytes(wire, token->volume, VOLUME_ID_SIZE);
	wire_bytes(wire, token->secret, SECRET_SIZE);
	wire_bounded(wire, &token->contact_count, CONTACTS_MAX);
	wire_require(wire, token->contact_count > 0);
	for (uint32_t i = 0; i < token->contact_count; i++) {
		wire_bytes(wire, token->contacts[i].fingerprint, FINGERPRINT_SIZE);
		wire_text(wire, token->contacts[i].addresses, sizeof(token->contacts[i].addresses));
	}
}

void token_add_contact(struct token *token, const struct profile *member)
{
	uint8_t digest[DIGEST_SIZE];

	if (token->contact_count == CONTACTS_MAX)
		return;
	struct token_contact *contact = &token->contacts[token->contact_count++];

	digest_of(slice_of(member->key, KEY_SIZE), digest);
	memcpy(contact->fingerprint, digest, FINGERPRINT_SIZE);
	memcpy(contact->addresses, member->addresses, sizeof(contact->addresses));
}

bool token_contact_has_key(const struct token_contact *contact, const uint8_t key[KEY_SIZE])
{
	uint8_t digest[DIGEST_SIZE];

	digest_of(slice_of(key, KEY_SIZE), digest);
	return memcmp(digest, contact->fingerprint, FINGERPRINT_SIZE) == 0;
}

char *token_format(const struct token *token)
{
	struct token fields = *token;
	struct wire wire = wire_writer();
	uint8_t digest[DIGEST_SIZE];

	wire_token(&wire, &fields);
	digest_of(buffer_slice(wire.out), digest);
	wire_bytes(&wire, digest, CHECKSUM_SIZE);
	struct buffer *bytes = wire_finish(&wire);
	char *text = allocate(PREFIX_SIZE + bytes->size * 8 / SYMBOL_BITS + 2), *at = stpcpy(text, PREFIX);
	unsigned bits = 0, bit_count = 0;

	for (size_t i = 0; i < bytes->size; i++) {
		bits = bits << 8 | bytes->data[i];
		for (bit_count += 8; bit_count >= SYMBOL_BITS; bit_count -= SYMBOL_BITS)
			*at++ = ALPHABET[bits >> (bit_count - SYMBOL_BITS) & 31];
	}
	if (bit_count)
		*at = ALPHABET[bits << (SYMBOL_BITS - bit_count) & 31];
	buffer_unref(bytes);
	return text;
}

/* Whether a byte is one that editors, mailers and shells put around or into a token. A token is ASCII, so
 * this includes the zero bytes of UTF-16 and UTF-32, and every byte above ASCII: byte-order marks, curly
 * quotes and non-breaking spaces. The checksum fails if anything else was removed with them. */
static bool decoration(uint8_t byte)
{
	return byte <= ' ' || byte > '~' || strchr("\"'`<>\\", byte);
}

static char *undecorate(struct slice input)
{
	char *text = allocate(input.size + 1), *at = text;

	for (size_t i = 0; i < input.size; i++)
		if (!decoration(input.data[i]))
			*at++ = (char)tolower(input.data[i]);
	return text;
}

/* Decode base 32 in place, which works since there are fewer bytes than symbols. The bits left over must be
 * padding. */
static bool decode_symbols(char *symbols, struct slice *bytes)
{
	uint8_t *out = (uint8_t *)symbols;
	unsigned bits = 0, bit_count = 0;
	size_t size = 0;

	for (const char *at = symbols; *at; at++) {
		const char *symbol = strchr(ALPHABET, *at);

		if (!symbol)
			return false;
		bits = bits << SYMBOL_BITS | (unsigned)(symbol - ALPHABET);
		bit_count += SYMBOL_BITS;
		if (bit_count >= 8) {
			bit_count -= 8;
			out[size++] = (uint8_t)(bits >> bit_count);
		}
	}
	*bytes = slice_of(out, size);
	return bit_count < SYMBOL_BITS && (bits & ((1U << bit_count) - 1)) == 0;
}

static int parse_plain(char *text, struct token *token)
{
	uint8_t digest[DIGEST_SIZE];
	struct slice bytes;

	if (!*text)
		return -ENODATA;
	if (strncmp(text, PREFIX, PREFIX_SIZE) != 0)
		return -EINVAL;
	if (strstr(text + PREFIX_SIZE, PREFIX))
		return -E2BIG;
	if (!decode_symbols(text + PREFIX_SIZE, &bytes) || bytes.size < CHECKSUM_SIZE)
		return -EBADMSG;
	bytes.size -= CHECKSUM_SIZE;
	digest_of(bytes, digest);
	if (memcmp(digest, bytes.data + bytes.size, CHECKSUM_SIZE) != 0)
		return -EBADMSG;
	struct wire wire = wire_reader(bytes);

	wire_token(&wire, token);
	return wire_done(&wire) ? 0 : -EBADMSG;
}

int token_parse(struct slice input, struct token *token)
{
	memset(token, 0, sizeof(*token));
	if (input.size > TOKEN_INPUT_MAX)
		return -EINVAL;
	char *text = undecorate(input);
	int result = parse_plain(text, token);

	free(text);
	return result;
}

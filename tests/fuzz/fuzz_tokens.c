/* Fuzzes tokens as they are pasted, the fields behind their checksum, and the addresses in those. */
#include "copse/net/address.h"
#include "copse/net/identity.h"
#include "copse/net/token.h"
#include "target.h"

#include <stdlib.h>
#include <string.h>

#define CHECKSUM_SIZE 4

static void read_addresses(const char *list)
{
	struct address address, again;
	char text[ADDRESS_TEXT_MAX];

	while (*list) {
		if (address_next(&list, DEFAULT_PORT, &address) < 0)
			continue;
		address_format(&address, text);
		int error = address_parse(slice_of_text(text), 1, &again);

		assert(!error && again.port == address.port && strcmp(again.host, address.host) == 0);
	}
}

static void read_token(struct slice input)
{
	struct token token, again;

	if (token_parse(input, &token) < 0)
		return;
	char *text = token_format(&token);
	int error = token_parse(slice_of_text(text), &again);

	assert(!error && again.contact_count == token.contact_count);
	assert(memcmp(again.secret, token.secret, SECRET_SIZE) == 0);
	for (uint32_t i = 0; i < token.contact_count; i++) {
		assert(strcmp(again.contacts[i].addresses, token.contacts[i].addresses) == 0);
		read_addresses(token.contacts[i].addresses);
	}
	free(text);
}

/* Build a token with any bytes for its fields and a valid checksum, which no fuzzer would find by itself. */
static char *encode_token(struct slice fields)
{
	size_t bits = 8 * (fields.size + CHECKSUM_SIZE);
	char *text = allocate(sizeof("copse1") + bits / 5 + 1), *at = stpcpy(text, "copse1");
	uint8_t *bytes = allocate(fields.size + DIGEST_SIZE);

	digest_of(fields, mempcpy(bytes, fields.data, fields.size));
	bytes[bits / 8] = 0;
	for (size_t bit = 0; bit < bits; bit += 5)
		*at++ = "qpzry9x8gf2tvdw0s3jn54khce6mua7l"[(bytes[bit / 8] << 8 | bytes[bit / 8 + 1]) >>
								   (11 - bit % 8) &
							   31];
	free(bytes);
	return text;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *encoded = encode_token(slice_of(data, size)), *list = strndup((const char *)data, size);

	read_token(slice_of(data, size));
	read_token(slice_of_text(encoded));
	read_addresses(list);
	free(encoded);
	free(list);
	return 0;
}

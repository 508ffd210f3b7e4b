/* A peer's key pair, and the other cryptography that Copse asks of OpenSSL. */
#ifndef COPSE_NET_IDENTITY_H
#define COPSE_NET_IDENTITY_H

#include "copse/core/model/view.h"
#include "copse/core/platform/world.h"

#include <openssl/types.h>

#define CRYPTOGRAPHY_ERROR_MAX 256 /* Bytes. */

struct identity;

/* Whether OpenSSL, as it is built and configured here, supports all that the functions below need. If not,
 * `message` says what it lacks, and those functions would abort. */
bool cryptography_available(char message[CRYPTOGRAPHY_ERROR_MAX]);

struct identity *identity_generate(void);
/* Returns NULL unless `pem` is an Ed25519 private key. */
struct identity *identity_decode(struct slice pem);
/* Encode the private key as PEM. It belongs in a file that only its owner can read. */
struct buffer *identity_encode(const struct identity *identity);
void identity_free(struct identity *identity);
const uint8_t *identity_key(const struct identity *identity); /* Public; KEY_SIZE bytes. */

/* Make a TLS 1.3 context for both dialling and accepting. The other side must prove that it has some Ed25519
 * key, and the rest of its certificate is ignored. The caller decides whether to trust that key. */
SSL_CTX *identity_context(const struct identity *identity);
/* Get the public key that the other side proved in the TLS handshake. */
bool identity_remote_key(SSL *ssl, uint8_t key[KEY_SIZE]);

void identity_sign(const struct identity *identity, struct slice bytes, uint8_t signature[SIGNATURE_SIZE]);
bool signature_valid(const uint8_t key[KEY_SIZE], struct slice bytes,
		     const uint8_t signature[SIGNATURE_SIZE]);

void digest_of(struct slice bytes, uint8_t digest[DIGEST_SIZE]); /* SHA-256. */
void random_bytes(void *bytes, size_t size);                     /* Up to 256 bytes, fit for secrets. */

#endif

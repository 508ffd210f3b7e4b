/* A peer's key pair, and the other cryptography that Copse asks of OpenSSL. */
#ifndef COPSE_NET_IDENTITY_H
#define COPSE_NET_IDENTITY_H

#include "copse/core/model/view.h"

#include <openssl/types.h>

#define CRYPTOGRAPHY_ERROR_MAX 256 /* Bytes. */

struct identity;

/* Whether OpenSSL, as it is built and configured here, can do all that is asked of it below. If not,
 * `message` says what it lacks, and those functions would abort. */
bool cryptography_available(char message[CRYPTOGRAPHY_ERROR_MAX]);

struct identity *identity_generate(void);
/* NULL unless `pem` is an Ed25519 private key. */
struct identity *identity_decode(struct slice pem);
/* The private key, for a file that only its owner can read. */
struct buffer *identity_encode(const struct identity *identity);
void identity_free(struct identity *identity);
const uint8_t *identity_key(const struct identity *identity); /* Public; KEY_SIZE bytes. */

/* For TLS 1.3 in either direction. The other side must prove that it holds some Ed25519 key, and
 * nothing else in its certificate counts. Whether that key is welcome is for the caller to decide. */
SSL_CTX *identity_context(const struct identity *identity);
/* The key that the other side proved. */
bool identity_remote_key(SSL *ssl, uint8_t key[KEY_SIZE]);

void digest_of(struct slice bytes, uint8_t digest[DIGEST_SIZE]); /* SHA-256. */
void random_bytes(void *bytes, size_t size);                     /* Up to 256, fit for secrets. */

#endif

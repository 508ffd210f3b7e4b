/* Implements key pairs, TLS contexts and digests with OpenSSL. */
#include "copse/net/identity.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>
#include <stdlib.h>
#include <unistd.h>

/* The most bytes of certificates that an untrusted side can make us parse. Ours take about 250. */
#define CERTIFICATES_MAX 4096
#define CIPHERS "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384"
/* Only one group is offered, since an attacker would pick the one that costs us most. */
#define GROUPS "X25519"

struct identity {
	EVP_PKEY *pair;
	uint8_t key[KEY_SIZE];
};

/* Abort on a failure. After cryptography_available(), these calls fail only for lack of memory or
 * randomness. */
static void require(bool succeeded)
{
	if (succeeded)
		return;
	ERR_print_errors_fp(stderr);
	abort();
}

static bool public_key(const EVP_PKEY *pair, uint8_t key[KEY_SIZE])
{
	size_t size = KEY_SIZE;

	return pair && EVP_PKEY_get_id(pair) == EVP_PKEY_ED25519 &&
	       EVP_PKEY_get_raw_public_key(pair, key, &size) == 1 && size == KEY_SIZE;
}

static struct identity *identity_of(EVP_PKEY *pair)
{
	struct identity *identity = allocate(sizeof(*identity));

	identity->pair = pair;
	if (public_key(pair, identity->key))
		return identity;
	identity_free(identity);
	return NULL;
}

struct identity *identity_generate(void)
{
	struct identity *identity = identity_of(EVP_PKEY_Q_keygen(NULL, NULL, "ED25519"));

	require(identity);
	return identity;
}

struct identity *identity_decode(struct slice pem)
{
	static char no_password[] = ""; /* Without it, OpenSSL would prompt for one. */
	BIO *in = BIO_new_mem_buf(pem.data, (int)pem.size);
	EVP_PKEY *pair = in ? PEM_read_bio_PrivateKey(in, NULL, NULL, no_password) : NULL;

	BIO_free(in);
	ERR_clear_error();
	return identity_of(pair);
}

struct buffer *identity_encode(const struct identity *identity)
{
	BIO *out = BIO_new(BIO_s_mem());

	require(out && PEM_write_bio_PrivateKey(out, identity->pair, NULL, NULL, 0, NULL, NULL));
	struct buffer *pem = buffer_new(BIO_ctrl_pending(out));

	BIO_read(out, pem->data, (int)pem->size);
	BIO_free(out);
	return pem;
}

void identity_free(struct identity *identity)
{
	if (identity)
		EVP_PKEY_free(identity->pair);
	free(identity);
}

const uint8_t *identity_key(const struct identity *identity)
{
	return identity->key;
}

/* TLS needs a certificate to carry the key. Its dates are the widest that X.509 allows. */
static X509 *make_certificate(EVP_PKEY *pair)
{
	X509 *certificate = X509_new();

	require(certificate);
	X509_NAME *name = X509_get_subject_name(certificate);

	require(X509_NAME_add_entry_by_txt(name, "CN", MBSTRING_ASC, (const uint8_t *)"copse", -1, -1, 0) &&
		X509_set_issuer_name(certificate, name) &&
		ASN1_INTEGER_set(X509_get_serialNumber(certificate), 1) &&
		ASN1_TIME_set_string(X509_getm_notBefore(certificate), "700101000000Z") &&
		ASN1_TIME_set_string(X509_getm_notAfter(certificate), "99991231235959Z") &&
		X509_set_pubkey(certificate, pair) && X509_sign(certificate, pair, NULL));
	return certificate;
}

static int has_ed25519_key(X509_STORE_CTX *chain, void *unused)
{
	uint8_t key[KEY_SIZE];

	(void)unused;
	return public_key(X509_get0_pubkey(X509_STORE_CTX_get0_cert(chain)), key);
}

/* Returns NULL if OpenSSL refuses any of the settings. */
static SSL_CTX *try_context(EVP_PKEY *pair)
{
	SSL_CTX *context = SSL_CTX_new(TLS_method());
	X509 *certificate = make_certificate(pair);
	bool accepted =
		context && SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) &&
		SSL_CTX_set_ciphersuites(context, CIPHERS) && SSL_CTX_set1_sigalgs_list(context, "ed25519") &&
		SSL_CTX_set1_groups_list(context, GROUPS) && SSL_CTX_use_certificate(context, certificate) &&
		SSL_CTX_use_PrivateKey(context, pair) && SSL_CTX_set_num_tickets(context, 0);

	X509_free(certificate);
	if (!accepted) {
		SSL_CTX_free(context);
		return NULL;
	}
	SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
	SSL_CTX_set_options(context, SSL_OP_NO_TICKET);
	SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
	SSL_CTX_set_max_cert_list(context, CERTIFICATES_MAX);
	SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
	SSL_CTX_set_cert_verify_callback(context, has_ed25519_key, NULL);
	return context;
}

SSL_CTX *identity_context(const struct identity *identity)
{
	SSL_CTX *context = try_context(identity->pair);

	require(context);
	return context;
}

/* Run a handshake in memory, since a system's crypto policy may take effect only then. */
static bool tls_handshake_works(EVP_PKEY *pair)
{
	SSL_CTX *context = try_context(pair);
	BIO *near, *far;

	if (!context)
		return false;
	SSL *client = SSL_new(context), *server = SSL_new(context);

	require(client && server && BIO_new_bio_pair(&near, 0, &far, 0));
	SSL_set_bio(client, near, near);
	SSL_set_bio(server, far, far);
	bool done = SSL_get_error(client, SSL_connect(client)) == SSL_ERROR_WANT_READ &&
		    SSL_get_error(server, SSL_accept(server)) == SSL_ERROR_WANT_READ &&
		    SSL_connect(client) == 1 && SSL_accept(server) == 1;

	SSL_free(client);
	SSL_free(server);
	SSL_CTX_free(context);
	return done;
}

bool cryptography_available(char message[CRYPTOGRAPHY_ERROR_MAX])
{
	EVP_PKEY *signing = EVP_PKEY_Q_keygen(NULL, NULL, "ED25519");
	EVP_PKEY *exchange = EVP_PKEY_Q_keygen(NULL, NULL, "X25519");
	EVP_MD *digest = EVP_MD_fetch(NULL, "SHA256", NULL);
	const char *missing = !signing    ? (exchange ? "Ed25519" : "Ed25519 or X25519")
			      : !exchange ? "X25519"
			      : !digest   ? "SHA-256"
					  : NULL;

	if (!missing && !tls_handshake_works(signing))
		missing = "TLS 1.3 with Ed25519 and X25519";
	if (missing) {
		const char *reason = ERR_reason_error_string(ERR_peek_error());

		snprintf(message, CRYPTOGRAPHY_ERROR_MAX, "OpenSSL %s does not offer %s here (%s)",
			 OpenSSL_version(OPENSSL_VERSION_STRING), missing,
			 reason ? reason : "no reason given");
	}
	ERR_clear_error();
	EVP_MD_free(digest);
	EVP_PKEY_free(exchange);
	EVP_PKEY_free(signing);
	return !missing;
}

bool identity_remote_key(SSL *ssl, uint8_t key[KEY_SIZE])
{
	X509 *certificate = SSL_get0_peer_certificate(ssl);

	return certificate && public_key(X509_get0_pubkey(certificate), key);
}

void identity_sign(const struct identity *identity, struct slice bytes, uint8_t signature[SIGNATURE_SIZE])
{
	EVP_MD_CTX *context = EVP_MD_CTX_new();
	size_t size = SIGNATURE_SIZE;

	require(context && EVP_DigestSignInit(context, NULL, NULL, NULL, identity->pair) == 1 &&
		EVP_DigestSign(context, signature, &size, bytes.data, bytes.size) == 1);
	EVP_MD_CTX_free(context);
}

bool signature_valid(const uint8_t key[KEY_SIZE], struct slice bytes, const uint8_t signature[SIGNATURE_SIZE])
{
	EVP_PKEY *signer = EVP_PKEY_new_raw_public_key(EVP_PKEY_ED25519, NULL, key, KEY_SIZE);
	EVP_MD_CTX *context = EVP_MD_CTX_new();
	bool valid = signer && context && EVP_DigestVerifyInit(context, NULL, NULL, NULL, signer) == 1 &&
		     EVP_DigestVerify(context, signature, SIGNATURE_SIZE, bytes.data, bytes.size) == 1;

	ERR_clear_error();
	EVP_MD_CTX_free(context);
	EVP_PKEY_free(signer);
	return valid;
}

void digest_of(struct slice bytes, uint8_t digest[DIGEST_SIZE])
{
	require(EVP_Digest(bytes.data, bytes.size, digest, NULL, EVP_sha256(), NULL));
}

/* This uses the kernel and not OpenSSL, so that `copse export` works where OpenSSL is unusable. */
void random_bytes(void *bytes, size_t size)
{
	require(getentropy(bytes, size) == 0);
}

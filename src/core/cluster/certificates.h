/* How one sharing edge knows another, when neither has the roster. A member that can write signs that a key
 * belongs to an edge's number. The view says which certificates are too old, and lists the edges that were
 * removed while theirs would still be valid. A certificate is not stored: an edge asks for one at each start.
 */
#ifndef CORE_CLUSTER_CERTIFICATES_H
#define CORE_CLUSTER_CERTIFICATES_H

#include "core/runtime/env.h"

struct certificate {
	peer_id issuer;      /* 0 for none. */
	uint32_t generation; /* This and `index` are of the issuer's view. */
	uint64_t index;
	uint8_t signature[SIGNATURE_SIZE];
};

void wire_certificate(struct wire *wire, struct certificate *certificate);
/* Its `issuer` is 0 if this peer may not issue one, or if the edge is not in the roster. */
struct certificate certificate_issue(const struct env *env, peer_id edge);
/* Whether it has not lapsed, and need not be renewed. Neither checks the signature. */
bool certificate_current(const struct view *view, const struct certificate *certificate);
bool certificate_fresh(const struct view *view, const struct certificate *certificate);
bool certificate_proves(const struct env *env, const struct certificate *certificate, peer_id edge,
			const uint8_t key[KEY_SIZE]);

#endif

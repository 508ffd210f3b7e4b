/* Issues and checks the certificates of sharing edges. */
#include "core/cluster/certificates.h"

#include <string.h>

void wire_certificate(struct wire *wire, struct certificate *certificate)
{
	wire_u32(wire, &certificate->issuer);
	wire_u32(wire, &certificate->generation);
	wire_u64(wire, &certificate->index);
	wire_bytes(wire, certificate->signature, sizeof(certificate->signature));
}

/* The label keeps these bytes apart from all that the same key signs in TLS. */
static struct buffer *signed_bytes(const struct view *view, struct certificate certificate, peer_id edge,
				   const uint8_t key[KEY_SIZE])
{
	char label[] = "copse edge certificate";
	struct volume volume = view->volume;
	struct wire wire = wire_writer();
	uint8_t key_copy[KEY_SIZE];

	memcpy(key_copy, key, KEY_SIZE);
	wire_bytes(&wire, label, sizeof(label));
	wire_bytes(&wire, volume.id, sizeof(volume.id));
	wire_u32(&wire, &certificate.generation);
	wire_u64(&wire, &certificate.index);
	wire_u32(&wire, &edge);
	wire_bytes(&wire, key_copy, KEY_SIZE);
	return wire_finish(&wire);
}

static bool may_issue(const struct view *view, peer_id peer)
{
	const struct member *member = view_member(view, peer);

	return member && !view_is_edge(view, peer) && member->state != MEMBER_REMOVED && !member->read_only;
}

struct certificate certificate_issue(const struct env *env, peer_id edge)
{
	const struct roster_entry *entry = roster_find(&env->view->roster, edge);
	struct certificate certificate = {env->self, env->view->generation, env->view->index, {0}};

	if (!entry || !may_issue(env->view, env->self))
		return (struct certificate){0};
	struct buffer *bytes = signed_bytes(env->view, certificate, edge, entry->key);

	env->world->sign(env->world, buffer_slice(bytes), certificate.signature);
	buffer_unref(bytes);
	return certificate;
}

bool certificate_current(const struct view *view, const struct certificate *certificate)
{
	return may_issue(view, certificate->issuer) && certificate->generation == view->generation &&
	       certificate->index >= view->certificates.valid_from;
}

bool certificate_fresh(const struct view *view, const struct certificate *certificate)
{
	return certificate_current(view, certificate) && certificate->index >= view->certificates.fresh_from;
}

bool certificate_proves(const struct env *env, const struct certificate *certificate, peer_id edge,
			const uint8_t key[KEY_SIZE])
{
	if (!view_is_edge(env->view, edge) || !certificate_current(env->view, certificate))
		return false;
	struct buffer *bytes = signed_bytes(env->view, *certificate, edge, key);
	bool proves = env->world->verify(env->world, view_member(env->view, certificate->issuer)->profile.key,
					 buffer_slice(bytes), certificate->signature);

	buffer_unref(bytes);
	return proves;
}

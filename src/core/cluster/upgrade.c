/* Tells which members prevent a higher feature level, and proposes the next level. */
#include "core/cluster/upgrade.h"

#include "core/model/level.h"
#include "core/raft/consensus.h"

static bool runs_below(const struct upgrade *upgrade, peer_id other, uint32_t level)
{
	return other != upgrade->env->self && contacts_hear(upgrade->contacts, other) &&
	       contact_of(upgrade->contacts, other)->level < level;
}

int64_t upgrade_level_known_by(const struct upgrade *upgrade, peer_id member)
{
	const struct member *entry = view_member(upgrade->env->view, member);

	if (contacts_hear(upgrade->contacts, member))
		return member == upgrade->env->self ? upgrade->env->known_level
						    : contact_of(upgrade->contacts, member)->level;
	return entry->session ? (int64_t)session_nonce_level(entry->session_nonce) : UNKNOWN;
}

bool upgrade_held_back_by(const struct upgrade *upgrade, peer_id member)
{
	const struct member *entry = view_member(upgrade->env->view, member);

	return upgrade->env->view->level < upgrade->env->known_level && entry->state != MEMBER_REMOVED &&
	       (level_allowed_by(upgrade->env->view, entry) < upgrade->env->known_level ||
		runs_below(upgrade, member, upgrade->env->known_level));
}

/* Whether the member has stored this view in the form that older builds refuse. A peer with a session has
 * stored its view itself. Before it has one, an older build may have stored the view. */
static bool has_committed(const struct upgrade *upgrade, peer_id member)
{
	const struct contact *contact = contact_of(upgrade->contacts, member);

	if (member == upgrade->env->self)
		return upgrade->session->id;
	return contacts_hear(upgrade->contacts, member) && contact->in_session &&
	       view_version_reaches(contact->view, view_version_of(upgrade->env->view));
}

void upgrade_propose(struct upgrade *upgrade)
{
	uint32_t level = level_committed(upgrade->env->view, upgrade->env->known_level);

	if (level == upgrade->env->view->level)
		return;
	for (peer_id id = 1; id <= upgrade->env->view->member_count; id++) {
		bool must_commit = member_present(view_member(upgrade->env->view, id)) ||
				   consensus_role(upgrade->council->consensus, id) != RAFT_ROLE_NONE;

		if (runs_below(upgrade, id, level) || (must_commit && !has_committed(upgrade, id)))
			return;
	}
	council_propose(
		upgrade->council,
		&(struct command){.kind = COMMAND_LEVEL, .level = level, .index = upgrade->env->view->index});
}

/* Counts the edges below this peer, and proposes their states. */
#include "core/hosting/hosted_edges.h"

#include "core/cluster/edge_upkeep.h"

#define REVIEW_INTERVAL MILLISECONDS(100) /* At least, plus a round trip. */

enum hosted_as hosted_edges_get(const struct hosted_edges *hosted, peer_id edge)
{
	uint32_t value = id_map_get(&hosted->all, edge);

	return !value ? HOSTED_NOT : value % 2 ? HOSTED_SHARING : HOSTED_PLAIN;
}

void hosted_edges_add(struct hosted_edges *hosted, peer_id edge, enum hosted_as as)
{
	uint32_t ways = id_map_get(&hosted->all, edge) / 2;

	id_map_set(&hosted->all, edge, (ways + 1) * 2 + (as == HOSTED_SHARING));
	if (!ways || !hosted->contacts->is_edge)
		id_map_set(&hosted->changed, edge, 1);
	hosted->review_wanted = true;
}

static void note_missing(struct hosted_edges *hosted)
{
	if (hosted->missing_since && hosted->env->now - hosted->missing_since < 2 * EDGE_MOVE_TIME)
		return;
	hosted->missing_since = hosted->env->now;
	vector_copy(&hosted->missing_had, &contact_of(hosted->contacts, hosted->env->self)->below);
}

void hosted_edges_remove(struct hosted_edges *hosted, peer_id edge)
{
	uint32_t value = id_map_get(&hosted->all, edge);

	id_map_set(&hosted->all, edge, value >= 4 ? value - 2 : 0);
	if (value >= 4)
		return;
	id_map_set(&hosted->changed, edge, hosted->contacts->is_edge);
	hosted->review_wanted = true;
	if (!hosted->contacts->is_edge)
		note_missing(hosted);
}

/* Whether the roster has been wrong about the edge for the time that it is given to move. */
static bool long_doubted(const struct hosted_edges *hosted, peer_id edge, struct id_map *doubted)
{
	uint32_t now = (uint32_t)(hosted->env->now / MILLISECONDS(1)) | 1,
		 since = id_map_get(&hosted->doubted, edge);

	id_map_set(doubted, edge, since ? since : now);
	return since && MILLISECONDS(now - since) >= EDGE_MOVE_TIME;
}

/* An edge that has just left may still be here for a moment, and one that has moved to another member too. */
static void review(struct hosted_edges *hosted)
{
	struct command up[] = {{.state = MEMBER_UP}, {.state = MEMBER_UP, .shares = true}},
		       down = {.state = MEMBER_DOWN};
	peer_id self = hosted->env->self;
	struct id_map doubted = {0};
	bool missing = false;

	EACH_EDGE (&hosted->env->view->roster, entry) {
		enum hosted_as as = hosted_edges_get(hosted, entry->id);
		bool listed = entry->state == MEMBER_UP && entry->member == self;

		if (as && listed && entry->shares == (as == HOSTED_SHARING)) {
			id_map_set(&hosted->changed, entry->id, 0);
		} else if (as &&
			   (id_map_get(&hosted->changed, entry->id) || entry->state == MEMBER_DOWN ||
			    (entry->state == MEMBER_LEFT && long_doubted(hosted, entry->id, &doubted)))) {
			council_add_edge(hosted->council, &up[as == HOSTED_SHARING], self, entry->id);
			hosted->review_wanted = true;
		} else if (!as && listed) {
			missing = true;
			if (long_doubted(hosted, entry->id, &doubted))
				council_add_edge(hosted->council, &down, self, entry->id);
		}
	}
	council_propose_edges(hosted->council, &up[0]);
	council_propose_edges(hosted->council, &up[1]);
	council_propose_edges(hosted->council, &down);
	id_map_clear(&hosted->doubted);
	hosted->doubted = doubted;
	hosted->review_wanted |= id_map_size(&doubted) > 0;
	if (missing)
		note_missing(hosted);
	else
		hosted->missing_since = 0;
}

void hosted_edges_tick(struct hosted_edges *hosted)
{
	const struct view *view = hosted->env->view;

	if (!hosted->env->role->in_trees || hosted->env->now < hosted->review_due ||
	    (!hosted->review_wanted && hosted->reviewed_index == view->index))
		return;
	hosted->review_due = hosted->env->now + REVIEW_INTERVAL + contacts_voter_round_trip(hosted->contacts);
	hosted->reviewed_index = view->index;
	hosted->review_wanted = false;
	review(hosted);
}

bool hosted_edges_lower(const struct hosted_edges *hosted, struct vector *below)
{
	for (stream_id id = 1; id <= below->count && hosted->missing_since; id++)
		below->at[id - 1] = LESSER(below->at[id - 1], vector_get(&hosted->missing_had, id));
	return hosted->missing_since;
}

void hosted_edges_close(struct hosted_edges *hosted)
{
	id_map_clear(&hosted->all);
	id_map_clear(&hosted->changed);
	id_map_clear(&hosted->doubted);
	vector_clear(&hosted->missing_had);
}

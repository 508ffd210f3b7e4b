/* Implements the layouts of a view and of a delta. */
#include "core/model/view_encoding.h"

#include <errno.h>
#include <stdlib.h>

#include "core/model/position.h"

void wire_profile(struct wire *wire, struct profile *profile)
{
	wire_text(wire, profile->name, sizeof(profile->name));
	wire_text(wire, profile->addresses, sizeof(profile->addresses));
	wire_bytes(wire, profile->key, sizeof(profile->key));
	wire_bounded(wire, &profile->role, ROLES - 1);
	wire_require(wire, peer_name_valid(profile->name));
}

void wire_policy(struct wire *wire, struct policy *policy)
{
	wire_bounded(wire, &policy->degree, DEGREE_MAX);
	wire_bounded(wire, &policy->shadows, SHADOWS_MAX);
	wire_bounded(wire, &policy->window, WINDOW_MAX);
}

void wire_invitation(struct wire *wire, struct invitation *invitation)
{
	wire_bytes(wire, invitation->digest, sizeof(invitation->digest));
	wire_u32(wire, &invitation->issuer);
	wire_u32(wire, &invitation->uses);
	wire_bool(wire, &invitation->expired);
	wire_bool(wire, &invitation->read_only);
	wire_u64(wire, &invitation->lifetime_ms);
	wire_walltime(wire, &invitation->issued);
	wire_require(wire, invitation->lifetime_ms <= (uint64_t)NEVER / 2000);
}

static void wire_invitation_row(struct wire *wire, void *row, const struct view *view)
{
	struct invitation *invitation = row;

	wire_invitation(wire, invitation);
	if (view->level >= LEVEL_2)
		wire_bool(wire, &invitation->ephemeral);
}

static void wire_member(struct wire *wire, void *row, const struct view *view)
{
	struct member *member = row;
	bool vacant = member_vacant(member);

	if (view->level >= LEVEL_2)
		wire_bool(wire, &vacant);
	if (view->level >= LEVEL_2 && vacant) {
		if (wire->reading)
			*member = VACANT_MEMBER;
		return;
	}
	wire_profile(wire, &member->profile);
	wire_bounded(wire, &member->state, MEMBER_STATES - 1);
	wire_bool(wire, &member->read_only);
	wire_bool(wire, &member->voter);
	wire_bool(wire, &member->stale_store);
	wire_bool(wire, &member->retiring);
	wire_u32(wire, &member->incarnation);
	wire_u64(wire, &member->session);
	wire_u64(wire, &member->session_nonce);
	wire_u64(wire, &member->store_nonce);
	if (view->level < LEVEL_2)
		return;
	wire_bounded(wire, &member->condition, CONDITIONS - 1);
	wire_bool(wire, &member->draining);
}

static void wire_member_id(struct wire *wire, peer_id *peer, const struct view *view)
{
	wire_bounded(wire, peer, view->member_count);
	wire_require(wire, *peer != 0);
}

static void wire_stream_config(struct wire *wire, void *row, const struct view *view)
{
	struct stream_config *config = row;

	wire_member_id(wire, &config->home, view);
	wire_policy(wire, &config->policy);
	wire_bounded(wire, &config->epoch, EPOCH_MAX);
	wire_u32(wire, &config->revision);
	wire_member_id(wire, &config->root, view);
	wire_u64(wire, &config->root_session);
	wire_bounded(wire, &config->shadow_count, SHADOWS_MAX);
	for (uint32_t i = 0; i < config->shadow_count; i++)
		wire_member_id(wire, &config->shadows[i], view);
	wire_bounded(wire, &config->learner_count, SHADOWS_MAX);
	for (uint32_t i = 0; i < config->learner_count; i++)
		wire_member_id(wire, &config->learners[i], view);
	if (view->level < LEVEL_2)
		return;
	wire_u32(wire, &config->group);
	wire_bool(wire, &config->retired);
	wire_position(wire, &config->last_retired_at);
}

static void wire_edge_session(struct wire *wire, void *row, const struct view *view)
{
	struct edge_session *session = row;

	wire_u32(wire, &session->edge);
	wire_bool(wire, &session->down);
	wire_u64(wire, &session->id);
	wire_u64(wire, &session->nonce);
	wire_u64(wire, &session->first_file);
	wire_require(wire, view_is_edge(view, session->edge) && session->first_file <= INT64_MAX);
}

static void wire_revocation(struct wire *wire, void *row, const struct view *view)
{
	struct revocation *revocation = row;

	(void)view;
	wire_u32(wire, &revocation->edge);
	wire_u64(wire, &revocation->index);
	wire_bytes(wire, revocation->key, sizeof(revocation->key));
}

/* One of a view's tables. Each row begins with its `changed_at`. */
struct view_table {
	size_t rows, count; /* Offsets in struct view. */
	size_t row_size;
	uint32_t most, level;
	bool for_edges; /* Idle edges must know of a change to it. */
	void (*wire_row)(struct wire *wire, void *row, const struct view *view);
};

#define TABLE(type, rows, count) offsetof(struct view, rows), offsetof(struct view, count), sizeof(type)

static const struct view_table tables[] = {
	{TABLE(struct member, members, member_count), MEMBERS_MAX, LEVEL_1, true, wire_member},
	{TABLE(struct stream_config, streams, stream_count), STREAMS_MAX, LEVEL_1, true, wire_stream_config},
	{TABLE(struct invitation, invitations, invitation_count), INVITATIONS_MAX, LEVEL_1, false,
	 wire_invitation_row},
	{TABLE(struct edge_session, edge_sessions, edge_session_count), EDGE_SESSIONS_MAX, LEVEL_2, false,
	 wire_edge_session},
	{TABLE(struct revocation, revocations, revocation_count), REVOCATIONS_MAX, LEVEL_2, true,
	 wire_revocation},
};

static uint32_t count_of(const struct view *view, const struct view_table *table)
{
	return *(const uint32_t *)((const char *)view + table->count);
}

static char *rows_of(const struct view *view, const struct view_table *table)
{
	char *rows;

	memcpy((void *)&rows, (const char *)view + table->rows, sizeof(rows));
	return rows;
}

/* Returns the row's `changed_at`, which is also the row's address. */
static uint64_t *row_of(const struct view *view, const struct view_table *table, uint32_t index)
{
	return (uint64_t *)(rows_of(view, table) + index * table->row_size);
}

/* The number of rows. Reading keeps those that the table has, and adds zeroed ones. */
static uint32_t wire_row_count(struct wire *wire, struct view *view, const struct view_table *table)
{
	uint32_t had = count_of(view, table), count = had;

	wire_bounded(wire, &count, table->most);
	wire_require(wire, count <= had + wire->rest.size);
	if (!wire->reading || wire->failed)
		return had;
	char *rows = reallocate(rows_of(view, table), count, table->row_size);

	if (count > had)
		memset(rows + had * table->row_size, 0, (count - had) * table->row_size);
	memcpy((char *)view + table->rows, &rows, sizeof(rows));
	memcpy((char *)view + table->count, &count, sizeof(count));
	return count;
}

static void wire_table_row(struct wire *wire, struct view *view, const struct view_table *table,
			   uint32_t index)
{
	if (wire->reading)
		memset(row_of(view, table, index), 0, table->row_size);
	table->wire_row(wire, row_of(view, table, index), view);
	if (view->level >= LEVEL_2)
		wire_u64(wire, row_of(view, table, index));
}

/* With `since`, each row that has changed follows its index plus one, and a 0 ends them. */
static void wire_table(struct wire *wire, struct view *view, const struct view_table *table, uint64_t since)
{
	uint32_t had = count_of(view, table), count = wire_row_count(wire, view, table), number = 0;

	for (uint32_t i = 0; i < count && !since && !wire->failed; i++)
		wire_table_row(wire, view, table, i);
	while (since) {
		uint32_t last = number++;

		while (!wire->reading && number <= count && *row_of(view, table, number - 1) <= since)
			number++;
		number = number > count ? 0 : number;
		wire_bounded(wire, &number, count);
		/* Every new row must be there. */
		wire_require(wire, number ? number > last && number <= GREATER(last, had) + 1
					  : GREATER(last, had) >= count);
		if (!number || wire->failed)
			return;
		wire_table_row(wire, view, table, number - 1);
	}
}

static void wire_volume(struct wire *wire, struct volume *volume, uint32_t level)
{
	wire_bytes(wire, volume->id, sizeof(volume->id));
	wire_policy(wire, &volume->policy);
	wire_u32(wire, &volume->max_lag);
	wire_u32(wire, &volume->uid);
	wire_u32(wire, &volume->gid);
	wire_u32(wire, &volume->mode);
	wire_walltime(wire, &volume->founded);
	if (level < LEVEL_2)
		return;
	wire_bounded(wire, &volume->min_copies, MIN_COPIES_MAX);
	wire_u32(wire, &volume->mesh_max);
}

/* The level comes first, so that any build can read it. It is in the upper half of the generation's number,
 * which release 0.1.0 refuses unless it is zero. */
static void wire_level_and_generation(struct wire *wire, struct view *view)
{
	uint64_t both = (uint64_t)(view->level - LEVEL_1) << 32 | view->generation;

	wire_u64(wire, &both);
	view->level = (uint32_t)LESSER((both >> 32) + LEVEL_1, UINT32_MAX);
	view->generation = (uint32_t)both;
}

uint32_t view_level_of(struct slice bytes)
{
	struct wire wire = wire_reader(bytes);
	struct view view = {0};

	wire_level_and_generation(&wire, &view);
	return view.level;
}

static void wire_counters(struct wire *wire, struct view *view)
{
	wire_u64(wire, &view->last_session);
	if (view->level < LEVEL_2)
		return;
	wire_bounded(wire, &view->min_copies, MIN_COPIES_MAX);
	wire_u64(wire, &view->edge_index);
	wire_u32(wire, &view->edges_admitted);
	wire_u64(wire, &view->edge_sessions_begun);
	wire_u64(wire, &view->next_edge_file);
	wire_u64(wire, &view->certificates.valid_from);
	wire_u64(wire, &view->certificates.fresh_from);
	wire_bool(wire, &view->certificates.outlived);
	wire_bool(wire, &view->certificates.lapsing);
	wire_require(wire, view->edge_index <= view->index);
}

static void wire_tables(struct wire *wire, struct view *view, uint64_t since)
{
	wire_counters(wire, view);
	for (const struct view_table *table = tables; table < tables + COUNT(tables); table++)
		if (view->level >= table->level)
			wire_table(wire, view, table, since);
	wire_require(wire, view->stream_count > 0);
}

void wire_view(struct wire *wire, struct view *view)
{
	wire_level_and_generation(wire, view);
	wire_require(wire, view->level <= LEVEL_NEWEST);
	wire_u64(wire, &view->index);
	wire_volume(wire, &view->volume, view->level);
	wire_tables(wire, view, 0);
}

static void wire_whole_view(struct wire *wire, struct view *view)
{
	wire_view(wire, view);
	if (view->level >= LEVEL_2)
		wire_roster(wire, &view->roster, 0);
}

bool view_takes_excerpt(const struct view *view, peer_id peer)
{
	return view->level >= LEVEL_2 && view_member(view, peer) && view_role(view, peer)->needs_host;
}

struct buffer *view_encode_for(const struct view *view, peer_id receiver)
{
	struct wire wire = wire_writer();
	struct view copy = *view;
	struct roster excerpt = roster_excerpt(&view->roster, receiver);

	if (view_takes_excerpt(view, receiver))
		copy.roster = excerpt;
	wire_whole_view(&wire, &copy);
	roster_clear(&excerpt);
	return wire_finish(&wire);
}

struct buffer *view_encode(const struct view *view)
{
	return view_encode_for(view, 0);
}

struct view *view_decode(struct slice bytes)
{
	struct wire wire = wire_reader(bytes);
	struct view *view = allocate(sizeof(*view));

	wire_whole_view(&wire, view);
	if (wire_done(&wire))
		return view;
	view_free(view);
	return NULL;
}

void view_mark_changes(struct view *view, const struct view *before)
{
	bool all = view->level != before->level || view->generation != before->generation;
	bool for_edges = all || view->min_copies != before->min_copies ||
			 view->certificates.fresh_from != before->certificates.fresh_from;

	if (view->level < LEVEL_2)
		return;
	for (const struct view_table *table = tables; table < tables + COUNT(tables); table++) {
		for (uint32_t i = 0; i < count_of(view, table); i++) {
			if (!all && i < count_of(before, table) &&
			    memcmp(row_of(view, table, i), row_of(before, table, i), table->row_size) == 0)
				continue;
			*row_of(view, table, i) = view->index;
			for_edges |= table->for_edges;
		}
	}
	if (for_edges)
		view->edge_index = view->index;
}

struct delta_head {
	uint32_t level, generation;
	uint64_t since, index;
	bool excerpt; /* The roster is not a delta, and has one entry at most. */
};

static void wire_delta_head(struct wire *wire, struct delta_head *head)
{
	wire_u32(wire, &head->level);
	wire_u32(wire, &head->generation);
	wire_u64(wire, &head->since);
	wire_u64(wire, &head->index);
	wire_bool(wire, &head->excerpt);
	wire_require(wire, head->since > 0 && head->level >= LEVEL_2);
}

struct buffer *view_encode_delta(const struct view *view, uint64_t since, peer_id edge)
{
	struct delta_head head = {view->level, view->generation, since, view->index, edge};
	struct roster excerpt = roster_excerpt(&view->roster, edge);
	struct wire wire = wire_writer();
	struct view copy = *view;

	wire_delta_head(&wire, &head);
	wire_tables(&wire, &copy, since);
	wire_roster(&wire, edge ? &excerpt : &copy.roster, edge ? 0 : since);
	roster_clear(&excerpt);
	return wire_finish(&wire);
}

int view_apply_delta(const struct view *base, struct slice delta, struct view **view)
{
	struct wire wire = wire_reader(delta);
	struct delta_head head = {0};

	wire_delta_head(&wire, &head);
	if (wire.failed)
		return -EPROTO;
	if (head.level != base->level || head.generation != base->generation || head.since > base->index ||
	    head.index <= base->index)
		return -EAGAIN;
	*view = view_copy(base);
	(*view)->index = head.index;
	wire_tables(&wire, *view, head.since);
	if (head.excerpt)
		roster_clear(&(*view)->roster);
	wire_roster(&wire, &(*view)->roster, head.excerpt ? 0 : head.since);
	if (wire_done(&wire))
		return 0;
	view_free(*view);
	return -EPROTO;
}

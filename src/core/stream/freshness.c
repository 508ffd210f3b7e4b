/* Publishes heads and keepalives, and works out staleness from those of other peers. */
#include "core/stream/freshness.h"

#include "core/stream/stream.h"

#define LISTED_FILES_MAX 64      /* With one head. */
#define LISTED_FILES_TOTAL 16384 /* For all streams, since one heartbeat may carry all their heads. */
#define SCANNED_RECORDS_MAX 512
#define KEEPALIVE_TIME SECONDS(2) /* From level 2 on, keepalives follow a new head for this long. */
/* When what is known of a root is this old, plus some round trips, all voters are asked; and then the
 * root. */
#define PULSE_OVERDUE SECONDS(1)
#define ROOT_OVERDUE SECONDS(3)
#define KEEPALIVE_KEY 0 /* The gossip key of a head is the id of its stream. */

struct keepalive {
	struct view_version view;
	bool root_ready;
};

static void wire_keepalive(struct wire *wire, struct keepalive *keepalive)
{
	wire_u32(wire, &keepalive->view.generation);
	wire_u64(wire, &keepalive->view.index);
	wire_bool(wire, &keepalive->root_ready);
}

/* A gossiped head is a position and a run of these, with the latest changes first. The last has no file, and
 * says that all files changed after the position `version` have been listed. */
struct file_version {
	file_id file;
	uint64_t version;
};

static void wire_file_version(struct wire *wire, struct file_version *changed)
{
	wire_u64(wire, &changed->file);
	wire_u64(wire, &changed->version);
}

static bool list_file(file_id file, uint64_t version, file_id *listed, size_t *count, size_t most,
		      struct wire *list)
{
	for (size_t i = 0; i < *count; i++)
		if (listed[i] == file)
			return true;
	if (*count == most)
		return false;
	listed[(*count)++] = file;
	wire_file_version(list, &(struct file_version){file, version});
	return true;
}

static void list_changed_files(const struct record_log *log, size_t most, struct wire *list)
{
	uint64_t index = log->end;
	file_id listed[LISTED_FILES_MAX];
	size_t count = 0;

	for (; index > log->first && log->end - index < SCANNED_RECORDS_MAX; index--) {
		const struct log_entry *entry = log_at(log, index - 1);

		if ((entry->file && !list_file(entry->file, entry->version, listed, &count, most, list)) ||
		    (entry->other_file &&
		     !list_file(entry->other_file, entry->other_version, listed, &count, most, list)))
			break;
	}
	wire_file_version(list, &(struct file_version){0, log_before(log, index)});
}

static void publish(struct streams *streams, uint32_t key, struct wire *value)
{
	gossip_publish(streams->gossip, streams->session->id, key, buffer_slice(value->out),
		       streams->env->now);
	buffer_unref(wire_finish(value));
}

void freshness_publish(struct streams *streams)
{
	struct wire wire;

	if (!streams->session->id || !streams->env->role->gossips)
		return;
	EACH_LIVE_STREAM (streams, stream) {
		if (!root_active(stream) || stream->root_state->published_head == stream->applied)
			continue;
		stream->root_state->published_head = stream->applied;
		wire = wire_writer();
		wire_position(&wire, &stream->applied);
		list_changed_files(&stream->log,
				   LESSER(LISTED_FILES_MAX, LISTED_FILES_TOTAL / streams->env->live_streams),
				   &wire);
		freshness_learn_versions(stream, wire.out);
		publish(streams, stream->id, &wire);
		streams->head_published_at = streams->env->now;
	}
	if (streams->env->view->level >= LEVEL_2 &&
	    (!streams->head_published_at || streams->env->now - streams->head_published_at > KEEPALIVE_TIME))
		return;
	wire = wire_writer();
	wire_keepalive(&wire, &(struct keepalive){view_version_of(streams->env->view),
						  roots_all_unchallenged(streams)});
	publish(streams, KEEPALIVE_KEY, &wire);
}

void freshness_update(struct stream *stream)
{
	struct freshness *freshness = &stream->freshness;

	if (root_unchallenged(stream)) {
		freshness->at = stream->env->now;
	} else if (stream->applied >= freshness->newest.head) {
		freshness->at = GREATER(freshness->at, freshness->newest.asked);
	} else if (stream->applied >= freshness->oldest.head) {
		freshness->at = GREATER(freshness->at, freshness->oldest.asked);
		freshness->oldest = freshness->newest;
	}
}

/* A later head holds for an earlier time too, so reports can come by several ways in any order. */
void freshness_learn_head(struct stream *stream, position head, usec asked)
{
	struct head_report *newest = &stream->freshness.newest;

	if (epoch_of(head) != stream->epoch || asked < stream->env->started)
		return;
	freshness_update(stream);
	*newest = (struct head_report){GREATER(newest->asked, asked), GREATER(newest->head, head)};
	freshness_update(stream);
}

static position head_of(const struct buffer *value)
{
	struct wire wire = wire_reader(value ? buffer_slice(value) : slice_of_text(""));
	position head;

	wire_position(&wire, &head);
	return head;
}

position freshness_listed_head(const struct stream *stream)
{
	return head_of(stream->freshness.head_versions);
}

void freshness_learn_versions(struct stream *stream, struct buffer *value)
{
	if (epoch_of(head_of(value)) != stream->epoch || head_of(value) <= freshness_listed_head(stream))
		return;
	buffer_unref(stream->freshness.head_versions);
	stream->freshness.head_versions = buffer_ref(value);
}

static void learn_gossiped_head(struct stream *stream, struct buffer *value, usec published)
{
	freshness_learn_versions(stream, value);
	freshness_learn_head(stream, head_of(value), published);
}

/* A root with a later view than this peer may no longer be the root that this peer takes it for. */
void freshness_hear_root(struct streams *streams, const struct contact *root, usec sent)
{
	struct view_version view = {root->view.generation, root->edge_index};

	if (!root->root_ready || !root->has_duties || root->view_level < LEVEL_2 ||
	    !view_version_reaches(view_version_of(streams->env->view), view))
		return;
	EACH_LIVE_STREAM (streams, stream)
		if (stream->config->root == root->id && !stream->config->retired)
			freshness_learn_head(stream, vector_get(&root->applied, stream->id), sent);
}

void freshness_tick(struct streams *streams)
{
	if (streams->env->view->level < LEVEL_2 || !streams->env->role->in_trees)
		return;
	EACH_LIVE_STREAM (streams, stream) {
		usec age = streams->env->now - GREATER(stream->freshness.newest.asked, streams->env->started);

		if (age < PULSE_OVERDUE || stream->root_state ||
		    !view_root_present(streams->env->view, stream->config))
			continue;
		const struct contact *root = contact_of(streams->contacts, stream->config->root);

		if (age < PULSE_OVERDUE + 3 * root->round_trip)
			continue;
		neighbours_need_pulses(streams->neighbours);
		if (root->active || age >= ROOT_OVERDUE)
			neighbours_keep_fast(streams->neighbours, root->id);
	}
}

void freshness_learn(struct streams *streams, peer_id origin)
{
	const struct gossip_origin *known = &streams->gossip->origins[origin - 1];
	const struct gossip_item *latest = gossip_find(streams->gossip, origin, KEEPALIVE_KEY);
	struct wire wire = wire_reader(latest ? buffer_slice(latest->value) : slice_of_text(""));
	struct keepalive keepalive;

	wire_keepalive(&wire, &keepalive);
	/* If the origin has a later view than this peer, it may no longer be the root that this peer takes it
	 * for. */
	if (!keepalive.root_ready ||
	    !view_version_reaches(view_version_of(streams->env->view), keepalive.view))
		return;
	for (uint32_t i = 0; i < known->item_count; i++) {
		struct stream *stream = streams_get(streams, known->items[i].key);

		if (stream && stream->config->root == origin)
			learn_gossiped_head(stream, known->items[i].value, known->published);
	}
}

bool freshness_newest_version(const struct stream *stream, file_id file, uint64_t *version)
{
	const struct freshness *freshness = &stream->freshness;
	struct file_version changed = {.file = file};
	position head;

	*version = 0;
	if (stream->root_state || stream->applied >= freshness->newest.head)
		return true;
	if (!freshness->head_versions)
		return false;
	struct wire list = wire_reader(buffer_slice(freshness->head_versions));

	wire_position(&list, &head);
	while (list.rest.size) {
		wire_file_version(&list, &changed);
		if (changed.file == file)
			*version = changed.version;
	}
	return head == freshness->newest.head && changed.file == 0 && changed.version <= stream->applied;
}

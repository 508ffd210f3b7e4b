/* Publishes heads and pulses, and works out staleness from those of others. */
#include "core/stream/freshness.h"

#include "core/stream/stream.h"

#define NEWS_FILES_MAX 64
#define NEWS_FILES_IN_ALL 16384 /* For all streams, since one heartbeat may carry all their heads. */
#define NEWS_RECORDS_MAX 512
#define PULSE 0 /* Its key. That of a head is its stream. */

struct pulse {
	struct view_version view;
	bool root_ready;
};

static void wire_pulse(struct wire *wire, struct pulse *pulse)
{
	wire_u32(wire, &pulse->view.generation);
	wire_u64(wire, &pulse->view.index);
	wire_bool(wire, &pulse->root_ready);
}

/* A head is a position and a run of these, the latest changes first. With no file, it says that all files
 * changed after the position `version` have been listed. */
struct news {
	file_id file;
	uint64_t version;
};

static void wire_news(struct wire *wire, struct news *news)
{
	wire_u64(wire, &news->file);
	wire_u64(wire, &news->version);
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
	wire_news(list, &(struct news){file, version});
	return true;
}

static void list_news(const struct record_log *log, size_t most, struct wire *list)
{
	uint64_t index = log->end;
	file_id listed[NEWS_FILES_MAX];
	size_t count = 0;

	for (; index > log->first && log->end - index < NEWS_RECORDS_MAX; index--) {
		const struct log_entry *entry = log_at(log, index - 1);

		if ((entry->file && !list_file(entry->file, entry->version, listed, &count, most, list)) ||
		    (entry->other_file &&
		     !list_file(entry->other_file, entry->other_version, listed, &count, most, list)))
			break;
	}
	wire_news(list, &(struct news){0, log_before(log, index)});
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
	EACH_STREAM (streams, stream) {
		if (!root_active(stream) || stream->root_state->published_head == stream->applied)
			continue;
		stream->root_state->published_head = stream->applied;
		wire = wire_writer();
		wire_position(&wire, &stream->applied);
		list_news(&stream->log, LESSER(NEWS_FILES_MAX, NEWS_FILES_IN_ALL / streams->count), &wire);
		publish(streams, stream->id, &wire);
	}
	wire = wire_writer();
	wire_pulse(&wire,
		   &(struct pulse){view_version_of(streams->env->view), roots_all_unchallenged(streams)});
	publish(streams, PULSE, &wire);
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

static void learn_head(struct stream *stream, struct buffer *value, usec published)
{
	struct freshness *freshness = &stream->freshness;
	struct wire wire = wire_reader(buffer_slice(value));
	position head;

	wire_position(&wire, &head);
	if (epoch_of(head) != stream->epoch || published < stream->env->started)
		return;
	freshness_update(stream);
	freshness->newest.asked = GREATER(freshness->newest.asked, published);
	freshness->newest.head = head;
	buffer_ref(value);
	buffer_unref(freshness->head_versions);
	freshness->head_versions = value;
	freshness_update(stream);
}

void freshness_learn(struct streams *streams, peer_id origin)
{
	const struct gossip_origin *news = &streams->gossip->origins[origin - 1];
	const struct gossip_item *latest = gossip_find(streams->gossip, origin, PULSE);
	struct wire wire = wire_reader(latest ? buffer_slice(latest->value) : slice_of_text(""));
	struct pulse pulse;

	wire_pulse(&wire, &pulse);
	/* With a later view than ours, it may no longer be the root that we take it for. */
	if (!pulse.root_ready || !view_version_reaches(view_version_of(streams->env->view), pulse.view))
		return;
	for (uint32_t i = 0; i < news->rumour_count; i++) {
		struct stream *stream = streams_get(streams, news->items[i].key);

		if (stream && stream->config->root == origin)
			learn_head(stream, news->items[i].value, news->published);
	}
}

bool freshness_newest_version(const struct stream *stream, file_id file, uint64_t *version)
{
	const struct freshness *freshness = &stream->freshness;
	struct news news = {.file = file};
	position head;

	*version = 0;
	if (stream->root_state || stream->applied >= freshness->newest.head)
		return true;
	struct wire list = wire_reader(buffer_slice(freshness->head_versions));

	wire_position(&list, &head);
	while (list.rest.size) {
		wire_news(&list, &news);
		if (news.file == file)
			*version = news.version;
	}
	return news.file == 0 && news.version <= stream->applied;
}

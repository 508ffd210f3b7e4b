/* The adapter for libraft 0.22 (cowsql/raft), through raft_step(). The library takes an event and says what
 * to store and to send. It keeps only the terms of the log, so entries come from the disk.
 *
 * Nothing here touches a field of struct raft. */
#include "core/raft/raft_adapter.h"

#include <assert.h>
#include <stdlib.h>

#define BARRIER_SIZE 8        /* Bytes, all zero, as libraft makes its own barriers. */
#define INFLIGHT_MAX 4096     /* Entries: more than a log holds, so that a spare catches up in one trip. */
#define VOTE_RESULT_VERSION 2 /* The first in which libraft heeds `pre_vote`. */

struct raft_adapter {
	struct raft raft;
	struct raft_host *host;
	struct raft_configuration configuration; /* The latest on the disk. */
	raft_index configuration_index;
	raft_index applied;
	raft_index barrier; /* The index of this leader's barrier, or 0. */
	raft_id promoted;   /* The spare that is catching up, or 0. */

	/* libraft gets a timeout event only when this timer runs out; see reset_timer(). */
	raft_time timer_start;
	unsigned timer_ms, election_ms;

	/* The latest answer to the message being handled. Only the last one is sent. */
	bool answered;
	struct raft_message answer;
};

/* libraft fails in these calls only when it is out of memory. */
static void require(int error)
{
	if (error)
		abort();
}

static void add_server(struct raft_configuration *configuration, raft_id id, int role)
{
	char address[RAFT_ADDRESS_SIZE];

	raft_address_of(id, address);
	require(raft_configuration_add(configuration, id, address, role));
}

/* Copy a configuration without the server `left_out`, which may be 0. */
static struct raft_configuration copy_configuration(const struct raft_configuration *from, raft_id left_out)
{
	struct raft_configuration copy;

	raft_configuration_init(&copy);
	for (unsigned i = 0; i < from->n; i++)
		if (from->servers[i].id != left_out)
			add_server(&copy, from->servers[i].id, from->servers[i].role);
	return copy;
}

static void free_entries(struct raft_entry *entries, unsigned count)
{
	for (unsigned i = 0; i < count; i++)
		free(entries[i].batch);
	free(entries);
}

static bool is_leader(struct raft_adapter *adapter)
{
	return raft_state(&adapter->raft) == RAFT_LEADER;
}

/* A leader's timer paces its heartbeats. At each timeout libraft takes every follower that was silent
 * since the one before for unreachable, so timeouts must be no more frequent than heartbeats.
 *
 * Any other server's timer is its election timeout. libraft draws one too, from a range that cannot be
 * narrowed, so it is given a range that has always run out when this timer does. */
static void reset_timer(struct raft_adapter *adapter)
{
	bool leader = is_leader(adapter);

	adapter->timer_start = raft_host_now(adapter->host);
	adapter->timer_ms =
		leader ? HEARTBEAT_MS : raft_host_draw_timeout(adapter->host, adapter->election_ms);
	raft_set_election_timeout(&adapter->raft, leader ? adapter->election_ms : ELECTION_MS / 2);
}

static void note_configurations(struct raft_adapter *adapter, raft_index first,
				const struct raft_entry entries[], unsigned count)
{
	for (unsigned i = 0; i < count; i++) {
		if (entries[i].type != RAFT_CHANGE)
			continue;
		raft_configuration_close(&adapter->configuration);
		require(raft_configuration_decode(&entries[i].buf, &adapter->configuration));
		adapter->configuration_index = first + i;
	}
}

static void restore(struct raft_adapter *adapter, const struct raft_install_snapshot *snapshot)
{
	raft_configuration_close(&adapter->configuration);
	adapter->configuration = copy_configuration(&snapshot->conf, 0);
	adapter->configuration_index = snapshot->conf_index;
	adapter->applied = snapshot->last_index;
	adapter->host->restore(adapter->host, slice_of(snapshot->data.base, snapshot->data.len));
}

static void send_snapshot(struct raft_host *host, struct raft_message message)
{
	message.type = RAFT_INSTALL_SNAPSHOT;
	raft_disk_get_snapshot(&host->disk, &message.install_snapshot);
	message.install_snapshot.term = host->disk.term;
	host->send(host, &message);
	raft_snapshot_free(&message.install_snapshot);
}

static void send_entries(struct raft_host *host, struct raft_message message)
{
	struct raft_append_entries *append = &message.append_entries;

	append->entries = raft_disk_get_entries(&host->disk, append->prev_log_index + 1, append->n_entries);
	host->send(host, &message);
	free_entries(append->entries, append->n_entries);
}

static void send_message(struct raft_adapter *adapter, const struct raft_message *message)
{
	bool append = message->type == RAFT_APPEND_ENTRIES;

	/* libraft takes a snapshot at index 1 for an entry, and would send an empty follower only
	 * heartbeats. Every council is founded with such a snapshot. */
	if (message->type == RAFT_INSTALL_SNAPSHOT ||
	    (append && message->append_entries.prev_log_index == 0)) {
		send_snapshot(adapter->host, *message);
	} else if (append) {
		send_entries(adapter->host, *message);
	} else if (message->type == RAFT_APPEND_ENTRIES_RESULT) {
		adapter->answer = *message;
		adapter->answer.server_address = NULL;
		adapter->answered = true;
	} else {
		adapter->host->send(adapter->host, message);
	}
}

static void store_entries(struct raft_adapter *adapter, const struct raft_update *update)
{
	struct raft_disk *disk = &adapter->host->disk;

	assert(update->entries.index == disk->last_index + 1); /* The filter has dropped any conflict. */
	raft_disk_append(disk, update->entries.batch, update->entries.n);
	note_configurations(adapter, update->entries.index, update->entries.batch, update->entries.n);
	for (unsigned i = 0; i < update->entries.n; i++)
		free(update->entries.batch[i].batch);
}

static void store_snapshot(struct raft_adapter *adapter, const struct raft_update *update)
{
	const struct raft_snapshot_metadata *metadata = &update->snapshot.metadata;
	struct raft_install_snapshot snapshot = {.last_index = metadata->index,
						 .last_term = metadata->term,
						 .conf = metadata->configuration,
						 .conf_index = metadata->configuration_index,
						 .data = update->snapshot.chunk};

	raft_disk_put_snapshot(&adapter->host->disk, &snapshot);
	restore(adapter, &snapshot);
	free(snapshot.data.base);
}

static void store_vote(struct raft_disk *disk, const struct raft *raft)
{
	if (raft_current_term(raft) != disk->term || raft_voted_for(raft) != disk->voted_for)
		raft_disk_put_vote(disk, raft_current_term(raft), raft_voted_for(raft));
}

/* Give libraft an event, and store and send what it asks for. It takes over all that the event holds, apart
 * from arrays and the entries that it starts with. Each entry must be in a batch of its own. */
static int step(struct raft_adapter *adapter, struct raft_event event)
{
	struct raft_update update = {0};

	event.time = raft_host_now(adapter->host);
	int error = raft_step(&adapter->raft, &event, &update);

	store_vote(&adapter->host->disk, &adapter->raft);
	if (error)
		return error;
	if (update.flags & (RAFT_UPDATE_ENTRIES))
		store_entries(adapter, &update);
	if (update.flags & (RAFT_UPDATE_SNAPSHOT))
		store_snapshot(adapter, &update);
	for (unsigned i = 0; i < update.messages.n; i++)
		send_message(adapter, &update.messages.batch[i]);
	if (update.flags & (RAFT_UPDATE_STATE))
		reset_timer(adapter);
	else if (update.flags & (RAFT_UPDATE_TIMEOUT) && !is_leader(adapter))
		adapter->timer_start = event.time;

	if (update.flags & (RAFT_UPDATE_ENTRIES))
		return step(adapter,
			    (struct raft_event){.type = RAFT_PERSISTED_ENTRIES,
						.persisted_entries = {adapter->host->disk.last_index}});
	if (update.flags & (RAFT_UPDATE_SNAPSHOT))
		return step(adapter,
			    (struct raft_event){.type = RAFT_PERSISTED_SNAPSHOT,
						.persisted_snapshot = {update.snapshot.metadata, 0, true}});
	return 0;
}

static struct raft_entry new_entry(const struct raft_adapter *adapter, enum raft_entry_type type, void *bytes,
				   size_t size)
{
	return (struct raft_entry){
		.term = adapter->host->disk.term, .type = type, .buf = {bytes, size}, .batch = bytes};
}

static void submit(struct raft_adapter *adapter, struct raft_entry entries[], unsigned count)
{
	require(step(adapter, (struct raft_event){.type = RAFT_SUBMIT, .submit = {entries, count}}));
}

/* Takes the configuration over. */
static void submit_configuration(struct raft_adapter *adapter, struct raft_configuration configuration)
{
	struct raft_buffer encoded;

	require(raft_configuration_encode(&configuration, &encoded));
	raft_configuration_close(&configuration);
	struct raft_entry entry = new_entry(adapter, RAFT_CHANGE, encoded.base, encoded.len);

	submit(adapter, &entry, 1);
}

static void submit_promotion(struct raft_adapter *adapter, raft_id spare)
{
	struct raft_configuration configuration = copy_configuration(&adapter->configuration, 0);

	raft_server_of(&configuration, spare)->role = RAFT_VOTER;
	submit_configuration(adapter, configuration);
}

/* libraft makes a barrier only when it has entries that it does not know to be committed. */
static void submit_barrier(struct raft_adapter *adapter)
{
	struct raft_entry entry = new_entry(adapter, RAFT_BARRIER, allocate(BARRIER_SIZE), BARRIER_SIZE);

	submit(adapter, &entry, 1);
	adapter->barrier = adapter->host->disk.last_index;
}

static void finish_promotion(struct raft_adapter *adapter)
{
	raft_id spare = adapter->promoted;
	int status;

	require(raft_catch_up(&adapter->raft, spare, &status));
	if (status != RAFT_CATCH_UP_RUNNING)
		adapter->promoted = 0;
	if (status == RAFT_CATCH_UP_FINISHED)
		submit_promotion(adapter, spare);
}

static void apply_next(struct raft_adapter *adapter)
{
	struct raft_entry *entry = raft_disk_get_entries(&adapter->host->disk, ++adapter->applied, 1);
	struct raft_event event = {.type = RAFT_CONFIGURATION, .configuration.index = adapter->applied};

	if (entry->type == RAFT_COMMAND) {
		adapter->host->apply(adapter->host, slice_of(entry->buf.base, entry->buf.len));
	} else if (entry->type == RAFT_CHANGE) {
		require(raft_configuration_decode(&entry->buf, &event.configuration.conf));
		require(step(adapter, event));
	}
	free_entries(entry, 1);
}

/* The snapshot replaces the whole log, so all of it must be applied, and no entries trail. */
static void take_snapshot(struct raft_adapter *adapter)
{
	struct raft_disk *disk = &adapter->host->disk;
	struct buffer *state = adapter->host->save(adapter->host);

	if (!state)
		return;
	raft_disk_put_snapshot(
		disk, &(struct raft_install_snapshot){.last_index = disk->last_index,
						      .last_term = raft_disk_term_at(disk, disk->last_index),
						      .conf = adapter->configuration,
						      .conf_index = adapter->configuration_index,
						      .data = {state->data, state->size}});
	buffer_unref(state);
	struct raft_snapshot_metadata metadata = {disk->snapshot_index, disk->snapshot_term,
						  copy_configuration(&adapter->configuration, 0),
						  adapter->configuration_index};

	require(step(adapter, (struct raft_event){.type = RAFT_SNAPSHOT, .snapshot = {metadata, 0}}));
}

/* Do whatever an event has made due. */
static void follow_up(struct raft_adapter *adapter)
{
	const struct raft_disk *disk = &adapter->host->disk;

	if (!is_leader(adapter))
		adapter->barrier = adapter->promoted = 0;
	else if (!adapter->barrier)
		submit_barrier(adapter);
	else if (adapter->promoted)
		finish_promotion(adapter);
	while (adapter->applied < raft_commit_index(&adapter->raft))
		apply_next(adapter);
	if (adapter->applied == disk->last_index && disk->last_index - disk->snapshot_index >= SNAPSHOT_EVERY)
		take_snapshot(adapter);
}

static void initialize(struct raft *raft, raft_id self)
{
	char address[RAFT_ADDRESS_SIZE];

	*raft = (struct raft){0};
	raft_address_of(self, address);
	require(raft_init(raft, NULL, NULL, self, address));
	raft_set_pre_vote(raft, true);
	/* Each timeout sends heartbeats, and a follower that libraft is probing gets new entries at once. */
	raft_set_heartbeat_timeout(raft, 0);
	raft_set_install_snapshot_timeout(raft, PROMOTION_MS);
	raft_set_max_catch_up_round_duration(raft, PROMOTION_MS);
	raft_set_max_inflight_entries(raft, INFLIGHT_MAX);
}

static void start(struct raft_adapter *adapter, struct raft_host *host)
{
	const struct raft_disk *disk = &host->disk;
	raft_index first = disk->snapshot_index + 1;
	unsigned count = (unsigned)(disk->last_index - disk->snapshot_index);
	struct raft_entry *entries = raft_disk_get_entries(disk, first, count);
	struct raft_install_snapshot snapshot;
	bool founded = raft_disk_get_snapshot(disk, &snapshot);
	struct raft_snapshot_metadata metadata = {snapshot.last_index, snapshot.last_term, snapshot.conf,
						  snapshot.conf_index};

	*adapter = (struct raft_adapter){.host = host, .election_ms = ELECTION_MS};
	if (founded)
		restore(adapter, &snapshot);
	free(snapshot.data.base);
	note_configurations(adapter, first, entries, count);
	initialize(&adapter->raft, host->self);
	require(step(adapter,
		     (struct raft_event){.type = RAFT_START,
					 .start = {disk->term, disk->voted_for, founded ? &metadata : NULL,
						   first, entries, count}}));
	free_entries(entries, count);
	reset_timer(adapter);
	follow_up(adapter);
}

static void stop(struct raft_adapter *adapter)
{
	raft_close(&adapter->raft, NULL);
	raft_configuration_close(&adapter->configuration);
}

struct raft_adapter *raft_adapter_open(struct raft_host *host)
{
	struct raft_adapter *adapter = allocate(sizeof(*adapter));

	start(adapter, host);
	return adapter;
}

void raft_adapter_close(struct raft_adapter *adapter)
{
	stop(adapter);
	free(adapter);
}

void raft_adapter_restart(struct raft_adapter *adapter)
{
	stop(adapter);
	start(adapter, adapter->host);
}

static int deliver(struct raft_adapter *adapter, struct raft_message *message)
{
	return step(adapter, (struct raft_event){.type = RAFT_RECEIVE, .receive = {message}});
}

/* libraft gives a configuration the index of the first new entry in its message. Unless that is its own,
 * the server never takes it for committed, and as a leader it could never change it. So each entry goes in
 * a message of its own. */
static int deliver_entries(struct raft_adapter *adapter, struct raft_message *message)
{
	const struct raft_append_entries *whole = &message->append_entries;
	int error = 0;

	for (unsigned i = 0; i < whole->n_entries; i++) {
		struct raft_message part = *message;
		struct raft_append_entries *append = &part.append_entries;
		struct raft_entry entry = whole->entries[i];

		entry.batch = entry.buf.base = duplicate(entry.buf.base, entry.buf.len);
		append->prev_log_index += i;
		append->prev_log_term = i ? whole->entries[i - 1].term : whole->prev_log_term;
		append->leader_commit = LESSER(whole->leader_commit, append->prev_log_index + 1);
		append->entries = &entry;
		append->n_entries = 1;
		error = deliver(adapter, &part);
		if (error || adapter->answer.append_entries_result.rejected)
			break;
	}
	raft_message_free(message);
	return error;
}

/* libraft's answer to an earlier term has an uninitialized `last_log_index`, and for a snapshot it reports
 * success. By the time that it arrives, its receiver may lead the present term and believe it. */
static void reject_earlier_term(struct raft_host *host, struct raft_message *message, raft_index rejected)
{
	host->send(host,
		   &(struct raft_message){.type = RAFT_APPEND_ENTRIES_RESULT,
					  .server_id = message->server_id,
					  .append_entries_result = {
						  .term = host->disk.term,
						  .rejected = rejected,
						  .last_log_index = rejected ? host->disk.last_index : 0}});
	raft_message_free(message);
}

/* A rejection that was overtaken by a success can make libraft set the next index below the match index,
 * which it asserts against and never recovers from. */
static int deliver_result(struct raft_adapter *adapter, struct raft_message *message)
{
	struct raft_append_entries_result *result = &message->append_entries_result;
	raft_index match;

	if (result->rejected && result->term == adapter->host->disk.term &&
	    raft_match_index(&adapter->raft, message->server_id, &match) == 0) {
		if (result->rejected <= match)
			return 0;
		result->last_log_index = GREATER(result->last_log_index, match);
	}
	return deliver(adapter, message);
}

/* A spare may have been promoted to a voter without having heard of it, and the election may need its vote.
 * Raft lets it vote; libraft does not. So a second instance answers, which has the same term, vote and last
 * entry, and takes itself for a voter. */
static void vote_as_spare(struct raft_adapter *adapter, struct raft_message *message)
{
	struct raft_host *host = adapter->host;
	struct raft_disk *disk = &host->disk;
	raft_term last_term = disk->last_index == disk->snapshot_index
				      ? disk->snapshot_term
				      : raft_disk_term_at(disk, disk->last_index);
	struct raft_snapshot_metadata log = {disk->last_index, last_term, {0}, disk->last_index};
	struct raft_event begin = {
		.type = RAFT_START,
		.start = {disk->term, disk->voted_for, &log, disk->last_index + 1, NULL, 0}};
	struct raft_event receive = {.type = RAFT_RECEIVE, .receive = {message}};
	struct raft_update update;
	struct raft voter;

	add_server(&log.configuration, host->self, RAFT_VOTER);
	add_server(&log.configuration, message->server_id, RAFT_VOTER);
	initialize(&voter, host->self);
	require(raft_step(&voter, &begin, &update));
	require(raft_step(&voter, &receive, &update));
	store_vote(disk, &voter);
	host->send(host, &update.messages.batch[0]);
	raft_close(&voter, NULL);
	if (raft_current_term(&adapter->raft) != disk->term ||
	    raft_voted_for(&adapter->raft) != disk->voted_for)
		raft_adapter_restart(adapter);
}

static int dispatch(struct raft_adapter *adapter, struct raft_message *message)
{
	const struct raft_append_entries *append = &message->append_entries;
	struct raft_host *host = adapter->host;

	switch (message->type) {
	case RAFT_APPEND_ENTRIES:
		if (append->term >= host->disk.term)
			return append->n_entries ? deliver_entries(adapter, message)
						 : deliver(adapter, message);
		reject_earlier_term(host, message, append->prev_log_index);
		return 0;
	case RAFT_INSTALL_SNAPSHOT:
		if (message->install_snapshot.term >= host->disk.term)
			return deliver(adapter, message);
		reject_earlier_term(host, message, message->install_snapshot.last_index);
		return 0;
	case RAFT_APPEND_ENTRIES_RESULT:
		return deliver_result(adapter, message);
	case RAFT_REQUEST_VOTE:
		if (raft_role(&adapter->raft) != RAFT_SPARE)
			return deliver(adapter, message);
		vote_as_spare(adapter, message);
		return 0;
	case RAFT_REQUEST_VOTE_RESULT:
		/* In any other state libraft reads the candidate's fields from a union. It may then take the
		 * term of a late pre-vote for a real one, and depose a leader. */
		message->request_vote_result.version = VOTE_RESULT_VERSION;
		return raft_state(&adapter->raft) == RAFT_CANDIDATE ? deliver(adapter, message) : 0;
	default:
		return deliver(adapter, message);
	}
}

void raft_adapter_receive(struct raft_adapter *adapter, struct raft_message *message)
{
	adapter->answered = false;
	adapter->answer = (struct raft_message){0};
	if (dispatch(adapter, message) != 0) {
		raft_adapter_restart(adapter); /* The message contradicts a committed entry. */
		return;
	}
	if (adapter->answered)
		adapter->host->send(adapter->host, &adapter->answer);
	follow_up(adapter);
}

void raft_adapter_tick(struct raft_adapter *adapter, unsigned election_ms)
{
	adapter->election_ms = election_ms;
	if (raft_host_now(adapter->host) - adapter->timer_start < adapter->timer_ms)
		return;
	reset_timer(adapter);
	require(step(adapter, (struct raft_event){.type = RAFT_TIMEOUT}));
	follow_up(adapter);
}

struct raft_status raft_adapter_status(struct raft_adapter *adapter)
{
	bool leader = is_leader(adapter);

	return (struct raft_status){
		.leader = leader,
		.ready = leader && adapter->applied >= adapter->barrier && !raft_transferee(&adapter->raft),
		.changing = leader && (adapter->promoted || adapter->configuration_index > adapter->applied),
		.applied = adapter->applied,
		.configuration = &adapter->configuration};
}

void raft_adapter_submit(struct raft_adapter *adapter, const struct slice commands[], unsigned count)
{
	struct raft_entry *entries = reallocate(NULL, count, sizeof(*entries));

	for (unsigned i = 0; i < count; i++)
		entries[i] = new_entry(adapter, RAFT_COMMAND, duplicate(commands[i].data, commands[i].size),
				       commands[i].size);
	submit(adapter, entries, count);
	free(entries);
	follow_up(adapter);
}

void raft_adapter_add_spare(struct raft_adapter *adapter, raft_id id)
{
	if (raft_server_of(&adapter->configuration, id))
		return;
	struct raft_configuration configuration = copy_configuration(&adapter->configuration, 0);

	add_server(&configuration, id, RAFT_SPARE);
	submit_configuration(adapter, configuration);
	follow_up(adapter);
}

void raft_adapter_promote(struct raft_adapter *adapter, raft_id spare)
{
	const struct raft_server *server = raft_server_of(&adapter->configuration, spare);
	raft_index match;

	if (!server || server->role == RAFT_VOTER)
		return;
	require(raft_match_index(&adapter->raft, spare, &match));
	/* libraft ends a catch-up only when the match index moves. */
	if (match == adapter->host->disk.last_index) {
		submit_promotion(adapter, spare);
	} else {
		adapter->promoted = spare;
		require(step(adapter, (struct raft_event){.type = RAFT_CATCH_UP, .catch_up = {spare}}));
	}
	follow_up(adapter);
}

void raft_adapter_remove(struct raft_adapter *adapter, raft_id id)
{
	if (!raft_server_of(&adapter->configuration, id))
		return;
	submit_configuration(adapter, copy_configuration(&adapter->configuration, id));
	follow_up(adapter);
}

void raft_adapter_transfer(struct raft_adapter *adapter, raft_id voter)
{
	step(adapter, (struct raft_event){.type = RAFT_TRANSFER, .transfer = {voter}});
}

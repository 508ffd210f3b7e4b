/* The adapter for libraft 0.15, which calls back for all its I/O.
 *
 * This version has no accessors for its configuration or for a change in progress, so the adapter reads
 * those fields of struct raft. It writes two fields, and says why at each. */
#include "core/raft/raft_adapter.h"

#include <stdlib.h>
#include <sys/queue.h>

/* A request of libraft's, whose callback must not run until the call that made it has returned. */
struct completion {
	STAILQ_ENTRY(completion) link;
	enum { SENT, APPENDED, SNAPSHOT_PUT, SNAPSHOT_GOT } kind;
	void *request;
};

struct raft_adapter {
	struct raft raft;
	struct raft_host *host;
	struct raft_io io;
	struct raft_fsm fsm;
	raft_io_tick_cb tick;
	raft_io_recv_cb receive;
	struct raft_barrier barrier;
	struct raft_change change;
	struct raft_transfer transfer;
	bool barrier_sent, barrier_passed;
	/* The last index at which the message being handled proves this log to match the leader's. */
	raft_index confirmed;
	STAILQ_HEAD(, completion) completions;
};

static struct raft_host *host_of(const struct raft_io *io)
{
	return ((struct raft_adapter *)io->impl)->host;
}

static struct raft_snapshot *load_snapshot(const struct raft_disk *disk)
{
	struct raft_install_snapshot flat;

	if (!raft_disk_get_snapshot(disk, &flat))
		return NULL;
	return duplicate(&(struct raft_snapshot){.index = flat.last_index,
						 .term = flat.last_term,
						 .configuration = flat.conf,
						 .configuration_index = flat.conf_index,
						 .bufs = duplicate(&flat.data, sizeof(flat.data)),
						 .n_bufs = 1},
			 sizeof(struct raft_snapshot));
}

static int complete_later(struct raft_adapter *adapter, struct completion completion)
{
	struct completion *queued = duplicate(&completion, sizeof(completion));

	STAILQ_INSERT_TAIL(&adapter->completions, queued, link);
	return 0;
}

static void complete(struct raft_adapter *adapter, const struct completion *completion)
{
	struct raft_io_send *send = completion->request;
	struct raft_io_append *append = completion->request;
	struct raft_io_snapshot_put *put = completion->request;
	struct raft_io_snapshot_get *get = completion->request;

	if (completion->kind == SENT)
		send->cb(send, 0);
	else if (completion->kind == APPENDED)
		append->cb(append, 0);
	else if (completion->kind == SNAPSHOT_PUT)
		put->cb(put, 0);
	else
		get->cb(get, load_snapshot(&adapter->host->disk), 0);
}

static void complete_all(struct raft_adapter *adapter)
{
	struct completion *first;

	while ((first = STAILQ_FIRST(&adapter->completions))) {
		STAILQ_REMOVE_HEAD(&adapter->completions, link);
		complete(adapter, first);
		free(first);
	}
}

static int io_init(struct raft_io *io, raft_id id, const char *address)
{
	(void)io, (void)id, (void)address;
	return 0;
}

static void io_close(struct raft_io *io, raft_io_close_cb closed)
{
	complete_all(io->impl);
	closed(io);
}

static int io_load(struct raft_io *io, raft_term *term, raft_id *voted_for, struct raft_snapshot **snapshot,
		   raft_index *first, struct raft_entry *entries[], size_t *count)
{
	const struct raft_disk *disk = &host_of(io)->disk;

	*term = disk->term;
	*voted_for = disk->voted_for;
	*snapshot = load_snapshot(disk);
	*first = disk->snapshot_index + 1;
	*count = (size_t)(disk->last_index - disk->snapshot_index);
	*entries = raft_disk_get_entries(disk, *first, (unsigned)*count);
	return 0;
}

static int io_start(struct raft_io *io, unsigned period, raft_io_tick_cb tick, raft_io_recv_cb receive)
{
	struct raft_adapter *adapter = io->impl;

	(void)period;
	adapter->tick = tick;
	adapter->receive = receive;
	return 0;
}

static int io_set_term(struct raft_io *io, raft_term term)
{
	raft_disk_put_vote(&host_of(io)->disk, term, 0);
	return 0;
}

static int io_set_vote(struct raft_io *io, raft_id candidate)
{
	struct raft_disk *disk = &host_of(io)->disk;

	raft_disk_put_vote(disk, disk->term, candidate);
	return 0;
}

static int io_send(struct raft_io *io, struct raft_io_send *request, const struct raft_message *message,
		   raft_io_send_cb sent)
{
	struct raft_adapter *adapter = io->impl;
	struct raft_message amended = *message;
	struct raft_append_entries_result *result = &amended.append_entries_result;

	/* libraft reports its whole log as matching, also a tail that the leader has not seen. */
	if (amended.type == RAFT_APPEND_ENTRIES_RESULT && !result->rejected)
		result->last_log_index = LESSER(result->last_log_index, adapter->confirmed);
	adapter->host->send(adapter->host, &amended);
	request->cb = sent;
	return sent ? complete_later(adapter, (struct completion){.kind = SENT, .request = request}) : 0;
}

static int io_append(struct raft_io *io, struct raft_io_append *request, const struct raft_entry entries[],
		     unsigned count, raft_io_append_cb appended)
{
	raft_disk_append(&host_of(io)->disk, entries, count);
	request->cb = appended;
	return complete_later(io->impl, (struct completion){.kind = APPENDED, .request = request});
}

static int io_truncate(struct raft_io *io, raft_index first)
{
	raft_disk_truncate(&host_of(io)->disk, first);
	return 0;
}

static int io_snapshot_put(struct raft_io *io, unsigned trailing, struct raft_io_snapshot_put *request,
			   const struct raft_snapshot *snapshot, raft_io_snapshot_put_cb put)
{
	(void)trailing;
	raft_disk_put_snapshot(&host_of(io)->disk,
			       &(struct raft_install_snapshot){.last_index = snapshot->index,
							       .last_term = snapshot->term,
							       .conf = snapshot->configuration,
							       .conf_index = snapshot->configuration_index,
							       .data = snapshot->bufs[0]});
	request->cb = put;
	return complete_later(io->impl, (struct completion){.kind = SNAPSHOT_PUT, .request = request});
}

static int io_snapshot_get(struct raft_io *io, struct raft_io_snapshot_get *request,
			   raft_io_snapshot_get_cb got)
{
	request->cb = got;
	return complete_later(io->impl, (struct completion){.kind = SNAPSHOT_GOT, .request = request});
}

static raft_time io_time(struct raft_io *io)
{
	return raft_host_now(host_of(io));
}

/* libraft draws nothing but election timeouts. */
static int io_random(struct raft_io *io, int least, int most)
{
	(void)most;
	return (int)raft_host_draw_timeout(host_of(io), (unsigned)least);
}

static int fsm_apply(struct raft_fsm *fsm, const struct raft_buffer *command, void **result)
{
	struct raft_adapter *adapter = fsm->data;

	*result = NULL;
	adapter->host->apply(adapter->host, slice_of(command->base, command->len));
	return 0;
}

static int fsm_snapshot(struct raft_fsm *fsm, struct raft_buffer *buffers[], unsigned *count)
{
	struct raft_adapter *adapter = fsm->data;

	/* The snapshot will replace the whole log, and libraft gives it the latest configuration. */
	if (raft_last_applied(&adapter->raft) != raft_last_index(&adapter->raft))
		return RAFT_BUSY;
	struct buffer *state = adapter->host->save(adapter->host);

	if (!state)
		return RAFT_BUSY;
	*buffers = duplicate(&(struct raft_buffer){duplicate(state->data, state->size), state->size},
			     sizeof(**buffers));
	*count = 1;
	buffer_unref(state);
	return 0;
}

static int fsm_restore(struct raft_fsm *fsm, struct raft_buffer *snapshot)
{
	struct raft_adapter *adapter = fsm->data;

	adapter->host->restore(adapter->host, slice_of(snapshot->base, snapshot->len));
	free(snapshot->base);
	return 0;
}

static void barrier_passed(struct raft_barrier *barrier, int status)
{
	CONTAINER_OF(barrier, struct raft_adapter, barrier)->barrier_passed = status == 0;
}

/* Finish what a call into libraft began. */
static void follow_up(struct raft_adapter *adapter)
{
	if (raft_state(&adapter->raft) != RAFT_LEADER) {
		adapter->barrier_sent = adapter->barrier_passed = false;
	} else if (!adapter->barrier_sent) {
		/* Send a barrier at once, so that no entry of an earlier term is committed by counting its
		 * copies. */
		adapter->barrier_sent = raft_barrier(&adapter->raft, &adapter->barrier, barrier_passed) == 0;
	}
	complete_all(adapter);
}

static void *heap_malloc(void *data, size_t size)
{
	(void)data;
	return calloc(1, size);
}

static void *heap_calloc(void *data, size_t count, size_t size)
{
	(void)data;
	return calloc(count, size);
}

static void *heap_realloc(void *data, void *memory, size_t size)
{
	(void)data;
	return realloc(memory, size);
}

static void heap_free(void *data, void *memory)
{
	(void)data;
	free(memory);
}

/* libraft leaves a barrier's bytes, and the padding of a configuration, as it allocated them, and they reach
 * the disk and the wire. Only its libuv back end needs aligned memory. */
static struct raft_heap zeroing_heap = {
	.malloc = heap_malloc, .calloc = heap_calloc, .realloc = heap_realloc, .free = heap_free};

static void start(struct raft_adapter *adapter)
{
	char address[RAFT_ADDRESS_SIZE];

	adapter->raft = (struct raft){0};
	adapter->io = (struct raft_io){.version = 1,
				       .impl = adapter,
				       .init = io_init,
				       .close = io_close,
				       .load = io_load,
				       .start = io_start,
				       .set_term = io_set_term,
				       .set_vote = io_set_vote,
				       .send = io_send,
				       .append = io_append,
				       .truncate = io_truncate,
				       .snapshot_put = io_snapshot_put,
				       .snapshot_get = io_snapshot_get,
				       .time = io_time,
				       .random = io_random};
	adapter->fsm = (struct raft_fsm){.version = 1,
					 .data = adapter,
					 .apply = fsm_apply,
					 .snapshot = fsm_snapshot,
					 .restore = fsm_restore};
	adapter->barrier_sent = adapter->barrier_passed = false;
	raft_address_of(adapter->host->self, address);
	if (raft_init(&adapter->raft, &adapter->io, &adapter->fsm, adapter->host->self, address) != 0)
		abort(); /* Out of memory. */
	raft_set_pre_vote(&adapter->raft, true);
	raft_set_heartbeat_timeout(&adapter->raft, HEARTBEAT_MS);
	raft_set_election_timeout(&adapter->raft, ELECTION_MS);
	raft_set_install_snapshot_timeout(&adapter->raft, PROMOTION_MS);
	raft_set_max_catch_up_round_duration(&adapter->raft, PROMOTION_MS);
	raft_set_snapshot_threshold(&adapter->raft, SNAPSHOT_EVERY);
	raft_set_snapshot_trailing(&adapter->raft, SNAPSHOT_EVERY);
	if (raft_start(&adapter->raft) != 0)
		abort(); /* Likewise: all that it loads was checked when it arrived. */
	follow_up(adapter);
}

struct raft_adapter *raft_adapter_open(struct raft_host *host)
{
	struct raft_adapter *adapter = allocate(sizeof(*adapter));

	raft_heap_set(&zeroing_heap);
	adapter->host = host;
	STAILQ_INIT(&adapter->completions);
	start(adapter);
	return adapter;
}

void raft_adapter_close(struct raft_adapter *adapter)
{
	raft_close(&adapter->raft, NULL);
	free(adapter);
}

void raft_adapter_restart(struct raft_adapter *adapter)
{
	raft_close(&adapter->raft, NULL);
	start(adapter);
}

static void receive_vote_request(struct raft_adapter *adapter, struct raft_message *message)
{
	const struct raft_disk *disk = &adapter->host->disk;
	struct raft_request_vote *request = &message->request_vote;
	struct raft_server *self = raft_server_of(&adapter->raft.configuration, adapter->host->self);

	/* libraft would vote a second time in one term for the server that it hands over to. */
	if (!request->pre_vote && request->term == disk->term && disk->voted_for &&
	    disk->voted_for != request->candidate_id)
		return;
	if (!self || self->role != RAFT_SPARE) {
		adapter->receive(&adapter->io, message);
		return;
	}
	/* A spare may have been promoted to a voter without having heard of it, and the election may need its
	 * vote. Raft lets it vote, but libraft does only while its configuration calls it a voter. */
	request->disrupt_leader = true;
	self->role = RAFT_VOTER;
	adapter->receive(&adapter->io, message);
	self->role = RAFT_SPARE;
}

void raft_adapter_receive(struct raft_adapter *adapter, struct raft_message *message)
{
	const struct raft_append_entries *append = &message->append_entries;
	struct raft_request_vote_result *vote = &message->request_vote_result;

	if (message->type == RAFT_APPEND_ENTRIES)
		adapter->confirmed = append->prev_log_index + append->n_entries;
	else if (message->type == RAFT_INSTALL_SNAPSHOT)
		adapter->confirmed = message->install_snapshot.last_index;
	else if (message->type == RAFT_REQUEST_VOTE_RESULT)
		vote->pre_vote = TO_RAFT_TRIBOOL(vote->pre_vote == raft_tribool_true);
	if (message->type == RAFT_REQUEST_VOTE)
		receive_vote_request(adapter, message);
	else
		adapter->receive(&adapter->io, message);
	follow_up(adapter);
}

void raft_adapter_tick(struct raft_adapter *adapter, unsigned election_ms)
{
	if (raft_state(&adapter->raft) == RAFT_UNAVAILABLE)
		raft_adapter_restart(adapter);
	/* Not raft_set_election_timeout(), which is documented to start the timer anew. */
	adapter->raft.election_timeout = election_ms;
	adapter->tick(&adapter->io);
	follow_up(adapter);
}

struct raft_status raft_adapter_status(struct raft_adapter *adapter)
{
	struct raft *raft = &adapter->raft;
	bool leader = raft_state(raft) == RAFT_LEADER;

	return (struct raft_status){.leader = leader,
				    .ready = adapter->barrier_passed && !raft->transfer,
				    .changing = leader && raft->leader_state.change,
				    .applied = raft_last_applied(raft),
				    .configuration = &raft->configuration};
}

static void applied(struct raft_apply *request, int status, void *result)
{
	(void)status, (void)result;
	free(request);
}

/* libraft commits only when a majority has its very last entry, so a leader that kept appending would
 * never commit. That is why a caller waits until the log is applied. */
void raft_adapter_submit(struct raft_adapter *adapter, const struct slice commands[], unsigned count)
{
	struct raft_buffer *buffers = reallocate(NULL, count, sizeof(*buffers));

	for (unsigned i = 0; i < count; i++)
		buffers[i] =
			(struct raft_buffer){duplicate(commands[i].data, commands[i].size), commands[i].size};
	if (raft_apply(&adapter->raft, allocate(sizeof(struct raft_apply)), buffers, count, applied) != 0)
		abort(); /* A leader refuses only when out of memory. */
	free(buffers);
	follow_up(adapter);
}

void raft_adapter_add_spare(struct raft_adapter *adapter, raft_id id)
{
	char address[RAFT_ADDRESS_SIZE];

	raft_address_of(id, address);
	raft_add(&adapter->raft, &adapter->change, id, address, NULL);
	follow_up(adapter);
}

void raft_adapter_promote(struct raft_adapter *adapter, raft_id spare)
{
	raft_assign(&adapter->raft, &adapter->change, spare, RAFT_VOTER, NULL);
	follow_up(adapter);
}

void raft_adapter_remove(struct raft_adapter *adapter, raft_id id)
{
	raft_remove(&adapter->raft, &adapter->change, id, NULL);
	follow_up(adapter);
}

void raft_adapter_transfer(struct raft_adapter *adapter, raft_id voter)
{
	raft_transfer(&adapter->raft, &adapter->transfer, voter, NULL);
	follow_up(adapter);
}

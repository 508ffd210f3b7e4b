/* Implements the encoding of libraft's types, and the mapping between peers and Raft ids. */
#include "core/raft/raft_message.h"

#include "copse/core/platform/disk.h"

#include <endian.h>
#include <stdlib.h>
#include <string.h>

#define ENTRIES_MAX 65536
#define ENTRY_BYTES_MAX (64 * KIB)
#define CONFIGURATION_FORMAT 1
#define PEER_BITS 16

raft_id raft_id_of(const struct view *view, peer_id peer)
{
	return (raft_id)view_member(view, peer)->incarnation << PEER_BITS | peer;
}

peer_id raft_peer_of(raft_id id)
{
	return (peer_id)(id & ((1U << PEER_BITS) - 1));
}

void raft_address_of(raft_id id, char address[RAFT_ADDRESS_SIZE])
{
	(void)snprintf(address, RAFT_ADDRESS_SIZE, "%llu", id);
}

struct raft_server *raft_server_of(const struct raft_configuration *configuration, raft_id id)
{
	for (unsigned i = 0; i < configuration->n; i++)
		if (configuration->servers[i].id == id)
			return &configuration->servers[i];
	return NULL;
}

/* A term, an index or an id. Half of the range is refused, so that no sum overflows. */
static void wire_number(struct wire *wire, unsigned long long *value)
{
	uint64_t number = *value;

	wire_u64(wire, &number);
	wire_require(wire, number <= INT64_MAX);
	*value = number;
}

static void wire_raft_buffer(struct wire *wire, struct raft_buffer *buffer, size_t most)
{
	struct slice bytes = slice_of(buffer->base, buffer->len);

	wire_slice(wire, &bytes, most);
	wire_require(wire, bytes.size > 0);
	if (wire->reading)
		*buffer = (struct raft_buffer){duplicate(bytes.data, bytes.size), bytes.size};
}

static void add_server(struct wire *wire, struct raft_configuration *configuration, raft_id id, uint32_t role)
{
	char address[RAFT_ADDRESS_SIZE];

	raft_address_of(id, address);
	wire_require(wire, raft_peer_of(id) >= 1 && id <= INT64_MAX);
	if (!wire->failed)
		wire_require(wire, raft_configuration_add(configuration, id, address, (int)role) == 0);
}

static void wire_configuration(struct wire *wire, struct raft_configuration *configuration)
{
	uint32_t count = configuration->n;

	wire_bounded(wire, &count, MEMBERS_MAX);
	wire_require(wire, count > 0);
	for (uint32_t i = 0; i < count; i++) {
		raft_id id = wire->reading ? 0 : configuration->servers[i].id;
		uint32_t role = wire->reading ? 0 : (uint32_t)configuration->servers[i].role;

		wire_number(wire, &id);
		wire_bounded(wire, &role, RAFT_SPARE);
		if (wire->reading)
			add_server(wire, configuration, id, role);
	}
}

static uint64_t little_endian(struct wire *wire)
{
	uint64_t number;

	wire_bytes(wire, &number, sizeof(number));
	return le64toh(number);
}

/* libraft decodes the configuration in an entry without checking bounds, so it is checked here first. */
static bool configuration_valid(struct raft_buffer encoded)
{
	struct wire wire = wire_reader(slice_of(encoded.base, encoded.len));
	struct raft_configuration configuration;
	uint8_t byte;

	raft_configuration_init(&configuration);
	wire_bytes(&wire, &byte, 1);
	uint64_t count = little_endian(&wire);

	wire_require(&wire, byte == CONFIGURATION_FORMAT && count > 0);
	for (; count > 0 && !wire.failed; count--) {
		char expected[RAFT_ADDRESS_SIZE], address[RAFT_ADDRESS_SIZE];
		raft_id id = little_endian(&wire);

		raft_address_of(id, expected);
		wire_bytes(&wire, address, strlen(expected) + 1);
		wire_require(&wire, memcmp(address, expected, strlen(expected) + 1) == 0);
		wire_bytes(&wire, &byte, 1);
		add_server(&wire, &configuration, id, byte);
	}
	raft_configuration_close(&configuration);
	return !wire.failed;
}

void wire_raft_entry(struct wire *wire, struct raft_entry *entry)
{
	uint32_t type = entry->type;

	wire_number(wire, &entry->term);
	wire_bounded(wire, &type, RAFT_CHANGE);
	wire_raft_buffer(wire, &entry->buf, ENTRY_BYTES_MAX);
	if (!wire->reading)
		return;
	entry->type = (unsigned short)type;
	entry->batch = entry->buf.base;
	wire_require(wire, entry->term > 0 && type >= RAFT_COMMAND);
	wire_require(wire, type != RAFT_CHANGE || configuration_valid(entry->buf));
}

void wire_raft_snapshot(struct wire *wire, struct raft_install_snapshot *snapshot)
{
	wire_number(wire, &snapshot->last_index);
	wire_number(wire, &snapshot->last_term);
	wire_number(wire, &snapshot->conf_index);
	wire_configuration(wire, &snapshot->conf);
	wire_raft_buffer(wire, &snapshot->data, DISK_VALUE_MAX - ENTRY_BYTES_MAX);
	wire_require(wire, snapshot->last_term > 0 && snapshot->conf_index > 0 &&
				   snapshot->conf_index <= snapshot->last_index);
}

/* libraft expects the data of a message's entries in one allocation, and no array if there are none. */
static void pack_entries(struct raft_append_entries *append)
{
	struct raft_entry *entries = append->entries;
	size_t size = 0;

	if (append->n_entries == 0) {
		free(entries);
		append->entries = NULL;
		return;
	}
	for (unsigned i = 0; i < append->n_entries; i++)
		size += entries[i].buf.len;
	uint8_t *batch = allocate(size), *at = batch;

	for (unsigned i = 0; i < append->n_entries; at += entries[i++].buf.len) {
		memcpy(at, entries[i].buf.base, entries[i].buf.len);
		free(entries[i].buf.base);
		entries[i].buf.base = at;
		entries[i].batch = batch;
	}
}

static void wire_append(struct wire *wire, struct raft_append_entries *append)
{
	uint32_t count = append->n_entries;

	wire_number(wire, &append->term);
	wire_number(wire, &append->prev_log_index);
	wire_number(wire, &append->prev_log_term);
	wire_number(wire, &append->leader_commit);
	append->entries = wire_array(wire, append->entries, &count, ENTRIES_MAX, sizeof(*append->entries));
	append->n_entries = count;
	raft_term reached = append->prev_log_term;

	for (uint32_t i = 0; i < count; i++) {
		wire_raft_entry(wire, &append->entries[i]);
		wire_require(wire, append->entries[i].term >= reached);
		reached = append->entries[i].term;
	}
	wire_require(wire, reached <= append->term);
	if (wire->reading)
		pack_entries(append);
}

static void wire_vote_request(struct wire *wire, struct raft_request_vote *request)
{
	wire_number(wire, &request->term);
	wire_number(wire, &request->candidate_id);
	wire_number(wire, &request->last_log_index);
	wire_number(wire, &request->last_log_term);
	wire_bool(wire, &request->disrupt_leader);
	wire_bool(wire, &request->pre_vote);
}

static void wire_vote(struct wire *wire, struct raft_request_vote_result *vote)
{
	bool pre_vote = vote->pre_vote == 1; /* In libraft 0.15 it is an enum, in which 2 is false too. */

	wire_number(wire, &vote->term);
	wire_bool(wire, &vote->vote_granted);
	wire_bool(wire, &pre_vote);
	vote->pre_vote = pre_vote;
}

void wire_raft_message(struct wire *wire, struct raft_message *message)
{
	uint32_t type = message->type;

	wire_number(wire, &message->server_id);
	wire_bounded(wire, &type, RAFT_TIMEOUT_NOW);
	message->type = (unsigned short)type;
	switch (type) {
	case RAFT_APPEND_ENTRIES:
		wire_append(wire, &message->append_entries);
		break;
	case RAFT_APPEND_ENTRIES_RESULT:
		wire_number(wire, &message->append_entries_result.term);
		wire_number(wire, &message->append_entries_result.rejected);
		wire_number(wire, &message->append_entries_result.last_log_index);
		break;
	case RAFT_REQUEST_VOTE:
		wire_vote_request(wire, &message->request_vote);
		break;
	case RAFT_REQUEST_VOTE_RESULT:
		wire_vote(wire, &message->request_vote_result);
		break;
	case RAFT_INSTALL_SNAPSHOT:
		wire_number(wire, &message->install_snapshot.term);
		wire_raft_snapshot(wire, &message->install_snapshot);
		wire_require(wire, message->install_snapshot.last_term <= message->install_snapshot.term);
		break;
	case RAFT_TIMEOUT_NOW:
		wire_number(wire, &message->timeout_now.term);
		wire_number(wire, &message->timeout_now.last_log_index);
		wire_number(wire, &message->timeout_now.last_log_term);
		break;
	default:
		wire_require(wire, false);
	}
}

void raft_snapshot_free(struct raft_install_snapshot *snapshot)
{
	raft_configuration_close(&snapshot->conf);
	free(snapshot->data.base);
}

void raft_message_free(struct raft_message *message)
{
	if (message->type == RAFT_APPEND_ENTRIES) {
		if (message->append_entries.n_entries)
			free(message->append_entries.entries[0].batch);
		free(message->append_entries.entries);
	} else if (message->type == RAFT_INSTALL_SNAPSHOT) {
		raft_snapshot_free(&message->install_snapshot);
	}
}

/* Implements the filter, with a function for each fault of libraft that it works around. */
#include "core/raft/raft_filter.h"

#include <stdlib.h>
#include <string.h>

/* If the leader has another entry at `index`, drop the log from there and start again from the disk.
 * libraft would drop it itself, but can be left with the wrong configuration. Returns whether there was
 * a conflict. A committed entry is not dropped, and libraft refuses the message. */
static bool drop_conflict(struct raft_adapter *adapter, struct raft_disk *disk, raft_index index,
			  raft_term term)
{
	raft_term own_term = raft_disk_term_at(disk, index);

	if (own_term == 0 || own_term == term)
		return false;
	if (index > raft_adapter_status(adapter).applied) {
		raft_disk_truncate(disk, index);
		raft_adapter_restart(adapter);
	}
	return true;
}

/* Entries in our snapshot are committed, so every later leader has them too. libraft rejects a message that
 * begins among them, and a leader that has an older snapshot would then never find where the logs match. */
static void skip_snapshot(const struct raft_disk *disk, struct raft_append_entries *append)
{
	unsigned skipped = (unsigned)LESSER(disk->snapshot_index - append->prev_log_index, append->n_entries);

	append->prev_log_index = disk->snapshot_index;
	append->prev_log_term = disk->snapshot_term;
	if (skipped == 0)
		return;
	append->n_entries -= skipped;
	if (append->n_entries) {
		memmove(append->entries, append->entries + skipped,
			append->n_entries * sizeof(*append->entries));
	} else {
		free(append->entries[0].batch);
		free(append->entries);
		append->entries = NULL;
	}
}

/* Whether a message of this term can come from the present leader, or from a later one. */
static bool from_leader(struct raft_adapter *adapter, const struct raft_disk *disk, raft_term term)
{
	return term > disk->term || (term == disk->term && !raft_adapter_status(adapter).leader);
}

static bool admit_append(struct raft_adapter *adapter, struct raft_disk *disk,
			 struct raft_append_entries *append)
{
	if (!from_leader(adapter, disk, append->term))
		return append->term < disk->term;
	if (append->prev_log_index == 0 || append->prev_log_term == 0)
		return false; /* Every log starts with a snapshot. */
	if (append->prev_log_index < disk->snapshot_index)
		skip_snapshot(disk, append);
	for (unsigned i = 0; i < append->n_entries; i++)
		if (drop_conflict(adapter, disk, append->prev_log_index + 1 + i, append->entries[i].term))
			break;
	/* Past the end of the message, 0.15 would commit entries that the leader may not have, and 0.22
	 * would move its commit index back. */
	append->leader_commit = LESSER(append->leader_commit, append->prev_log_index + append->n_entries);
	return from_leader(adapter, disk, append->term); /* After a restart, a lone voter leads. */
}

static bool admit_snapshot(struct raft_adapter *adapter, struct raft_disk *disk,
			   const struct raft_install_snapshot *snapshot)
{
	if (!from_leader(adapter, disk, snapshot->term))
		return snapshot->term < disk->term;
	drop_conflict(adapter, disk, snapshot->last_index, snapshot->last_term);
	return from_leader(adapter, disk, snapshot->term);
}

/* libraft refuses a pre-vote of an earlier term without telling its own. If only that candidate's log is
 * long enough to win, and only our term is high enough, no one would ever be elected. */
static bool admit_vote_request(struct raft_host *host, const struct raft_message *message)
{
	if (!message->request_vote.pre_vote || message->request_vote.term >= host->disk.term)
		return true;
	host->send(host,
		   &(struct raft_message){.type = RAFT_REQUEST_VOTE_RESULT,
					  .server_id = message->server_id,
					  .request_vote_result = {.term = host->disk.term, .pre_vote = 1}});
	return false;
}

bool raft_filter_admit(struct raft_adapter *adapter, struct raft_host *host, struct raft_message *message)
{
	const struct raft_request_vote_result *vote = &message->request_vote_result;

	if (message->server_id == host->self)
		return false;
	switch (message->type) {
	case RAFT_APPEND_ENTRIES:
		return admit_append(adapter, &host->disk, &message->append_entries);
	case RAFT_INSTALL_SNAPSHOT:
		return admit_snapshot(adapter, &host->disk, &message->install_snapshot);
	case RAFT_REQUEST_VOTE:
		return admit_vote_request(host, message);
	case RAFT_REQUEST_VOTE_RESULT:
		return !vote->vote_granted || vote->term <= host->disk.term + 1; /* libraft asserts it. */
	default:
		return true;
	}
}

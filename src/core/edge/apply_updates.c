/* Checks a batch of updates, and applies each kind. */
#include "core/edge/apply_updates.h"

#include "core/hosting/relay.h"
#include "core/replica/entries.h"
#include "core/replica/inodes.h"
#include "core/replica/lock_table.h"
#include "core/replica/lookup.h"
#include "core/replica/policy.h"
#include "core/replica/xattrs.h"
#include "core/runtime/budget.h"
#include "core/stream/apply.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

/* Clear a range and leave `allocated` as it is. That is the host's count, as an edge may take holes for
 * data. */
static void clear_content(struct replica *replica, struct inode *inode, uint64_t from, uint64_t to)
{
	uint64_t allocated = inode->allocated;

	if (inode->held || inode->missing)
		content_clear(replica, inode, from, to, SIZE_MAX);
	inode->allocated = allocated;
}

/* Entries from the cookie `from` on may be missing here. */
static void mark_incomplete(struct inode *directory, uint64_t from)
{
	directory->missing = directory->missing ? LESSER(directory->missing, from) : from;
}

static void apply_inode(struct update_applier *applier, const struct edge_update *update)
{
	struct replica *replica = applier->replica;
	struct inode local = {.id = update->file}, inode = update->inode;
	bool known = replica_stat(replica, update->file, &local) == 0, directory = S_ISDIR(inode.mode);

	if (known ? (local.mode & S_IFMT) != (inode.mode & S_IFMT) : !update->reset)
		return;
	uint64_t kept = update->reset ? 0 : LESSER(local.size, inode.size);

	if (known && update->reset) {
		xattr_clear(replica, &local);
		locks_set_table(replica, local.id, slice_of_text(""));
	}
	if (!directory && kept < local.size)
		clear_content(replica, &local, kept, UINT64_MAX);
	if (known && local.stream != inode.stream)
		cells_set_listed(&replica->cells, TAG_CACHED, local.stream, local.id, false);
	inode.id = local.id;
	inode.held = local.held;
	inode.missing = directory && update->reset ? 1 : local.missing;
	inode.xattr_bytes = local.xattr_bytes;
	inode_save(replica, &inode);
	applier->subscription->files += !known;
	if (inode_nameless(&inode))
		inode_mark_orphan(replica, &inode);
	if (known && !directory && inode.size < local.size)
		inode_report_overwrite(replica, inode.id, inode.size, UINT64_MAX);
	if (known && (update->reset || local.size != inode.size))
		inode_report(replica, inode.id, kept, UINT64_MAX);
	else if (known)
		inode_report(replica, inode.id, 0, 0);
}

/* `caller` is this peer's own call that made the write, or NULL. The host does not send such data back, so it
 * is taken from the call. */
static void apply_content(struct update_applier *applier, struct inode *inode,
			  const struct edge_update *update, const struct pending *caller)
{
	struct replica *replica = applier->replica;
	struct slice bytes =
		caller && update->kind == UPDATE_MISSING ? requests_change(caller)->data : update->bytes;
	uint64_t from = update->from, to = LESSER(update->to, inode->size), allocated = inode->allocated;

	if (from >= to)
		return;
	clear_content(replica, inode, from, to);
	if (update->kind != UPDATE_EMPTY_RANGE &&
	    (bytes.size != to - from || !room_for_copies(applier->env))) {
		content_put_missing(replica, inode, from, to, (struct stamp){0});
		if (cache_follows(applier->cache, inode) && to - from <= WRITE_MAX)
			fetch_prefetch(applier->fetches, inode->id, from, to - from, FETCH_BACKGROUND);
	} else {
		for (size_t done = 0; done < bytes.size; done += DISK_BLOB_MAX) {
			struct blob blob = applier->env->disk->append(
				applier->env->disk,
				slice_of(bytes.data + done, LESSER(DISK_BLOB_MAX, bytes.size - done)));

			content_put(replica, inode, from + done, &blob, (struct stamp){0});
		}
	}
	inode->allocated = allocated;
	if (update->exact)
		inode_report_overwrite(replica, inode->id, from, to);
	inode_report(replica, inode->id, from, to - from);
}

static void apply_entry(struct update_applier *applier, struct inode *directory, const struct entry *entry)
{
	struct replica *replica = applier->replica;
	struct inode file;
	struct entry old;

	if (replica_lookup(replica, directory->id, entry->name, &old) == 0 &&
	    entry_digest(&old) == entry_digest(entry))
		return;
	entry_note_absence(replica, directory->id, entry->name, false);
	if (replica_stat(replica, entry->file, &file) != 0) {
		entry_remove(replica, directory, entry->name, NULL);
		mark_incomplete(directory, entry->cookie);
		return;
	}
	entry_import(replica, directory, entry);
	holding_note_name(applier->holding, directory->id, entry->name);
}

static void apply_to_directory(struct update_applier *applier, struct inode *directory,
			       const struct edge_update *update)
{
	struct replica *replica = applier->replica;
	struct entry old;

	if (update->kind == UPDATE_ENTRY) {
		apply_entry(applier, directory, &update->entry);
	} else if (update->kind == UPDATE_EMPTY_RANGE) {
		entry_clear(replica, directory, update->from, update->to, SIZE_MAX);
	} else if (update->kind == UPDATE_NO_NAME) {
		if (entry_remove(replica, directory, update->name, NULL) || update->asked)
			entry_note_absence(replica, directory->id, update->name, true);
	} else if (update->kind == UPDATE_UNSERVED_NAME) {
		if (replica_lookup(replica, directory->id, update->name, &old) == 0)
			mark_incomplete(directory, old.cookie);
		entry_remove(replica, directory, update->name, NULL);
		entry_note_absence(replica, directory->id, update->name, false);
		pins_review_name(applier->pins, directory->id, update->name);
	} else if (update->kind == UPDATE_UNLISTED) {
		mark_incomplete(directory, update->from);
	} else if (update->kind == UPDATE_LISTED && directory->missing &&
		   directory->missing >= update->from) {
		directory->missing = update->to ? GREATER(directory->missing, update->to) : 0;
	}
}

/* The file is gone at the host. What is held of it here stays for a program that has it open. */
static void apply_gone(struct replica *replica, struct inode *inode)
{
	if (inode->id <= RENAME_TOKEN)
		return;
	if (S_ISDIR(inode->mode)) {
		entry_clear(replica, inode, 0, UINT64_MAX, SIZE_MAX);
		inode->missing = 0;
	}
	inode->names = 0;
	inode_mark_orphan(replica, inode);
	inode_report(replica, inode->id, 0, 0);
}

static void apply_to_file(struct update_applier *applier, const struct edge_update *update,
			  const struct pending *caller)
{
	struct replica *replica = applier->replica;
	struct inode inode;

	if (replica_stat(replica, update->file, &inode) != 0)
		return;
	if (update->kind == UPDATE_GONE)
		apply_gone(replica, &inode);
	else if (update->kind == UPDATE_LOCKS)
		locks_set_table(replica, inode.id, update->bytes);
	else if (update->kind == UPDATE_NO_XATTRS)
		xattr_clear(replica, &inode);
	else if (update->kind == UPDATE_XATTR)
		xattr_change(replica, &inode,
			     &(struct xattr_change){update->name, update->bytes, update->removed});
	else if (update->kind == UPDATE_MISSING_XATTR)
		xattr_put_missing(replica, &inode, update->name);
	else if (S_ISDIR(inode.mode))
		apply_to_directory(applier, &inode, update);
	else if (update->kind == UPDATE_EMPTY_RANGE || update->kind == UPDATE_MISSING ||
		 update->kind == UPDATE_DATA)
		apply_content(applier, &inode, update, caller);
	else if (update->kind == UPDATE_LISTED)
		queries_note_holes(applier->queries, update);
	if (update->kind == UPDATE_EMPTY_RANGE && update->asked)
		fetch_resume(applier->fetches, inode.id, update->from / CHUNK);
	inode_save(replica, &inode);
	if ((update->kind == UPDATE_XATTR && policy_is_density(update->name)) ||
	    (update->kind == UPDATE_MISSING_XATTR && cache_retains(applier->cache, &inode)))
		missing_add(applier->missing, LIST_RETAINED, inode.id);
}

static void apply_to_stream(struct update_applier *applier, struct stream *stream,
			    const struct edge_update *update)
{
	if (update->kind == UPDATE_SLOT) {
		request_id_record(applier->replica, stream->id, &update->request);
	} else if (update->kind == UPDATE_EPOCH) {
		stream_save_epoch_begin(stream, (uint32_t)LESSER(update->epoch, EPOCH_MAX), update->stamp.at);
	} else if (update->kind == UPDATE_LOST) {
		/* A lock may be among what is lost. A new session has all locks renewed. */
		if (stream->last_own_record > update->stamp.at)
			session_end(applier->session);
		stream_roll_back(stream, update->stamp.at);
		reclaim_restart(applier->reclaim);
	} else if (update->kind == UPDATE_POSITION) {
		stream_reset_position(stream, update->stamp.at);
	} else {
		tree_set_host(&stream->tree, applier->subscription->host, &update->place);
		applier->streams->place_changes++;
		for (uint32_t i = update->place.depth; i-- > 0;)
			if (!view_is_edge(applier->env->view, update->place.ancestors[i]))
				applier->subscription->member = update->place.ancestors[i];
	}
}

/* This peer's own record, while its updates are applied: from UPDATE_OWN to UPDATE_OWN_END. */
struct own_record {
	struct pending *caller;
	struct edge_update record;
};

static void finish_own_record(struct update_applier *applier, struct own_record *own)
{
	const struct edge_update *record = &own->record;

	if (record->kind == UPDATE_OWN)
		request_id_record(applier->replica, record->stamp.stream, &record->request);
	if (own->caller) {
		vector_raise(&applier->touched, record->stamp);
		requests_succeed(applier->requests, own->caller, record->stamp, record->file,
				 (session_id)record->session);
	}
	*own = (struct own_record){0};
}

static void apply_update(struct update_applier *applier, const struct edge_update *update,
			 struct own_record *own)
{
	struct replica *replica = applier->replica;
	struct observer *observer = replica->observer;

	if (update->kind == UPDATE_OWN) {
		*own = (struct own_record){requests_find(applier->requests, &update->request), *update};
	} else if (update->kind == UPDATE_OWN_END) {
		finish_own_record(applier, own);
	} else if (update->kind == UPDATE_MOVED) {
		address_book_read(applier->hosting->book, update->bytes, update->peer);
		applier->subscription->next_host = update->peer;
		applier->subscription->next_id = update->to;
	} else if (edge_update_is_handover(update->kind)) {
		return;
	} else if (!edge_update_is_of_file(update->kind)) {
		*own = (struct own_record){0};
		apply_to_stream(applier, streams_get(applier->streams, update->stamp.stream), update);
	} else {
		checksums_note_update(applier->hosting->checksums, update);
		replica->own = own->caller;
		replica->observer = update->asked ? NULL : observer;
		if (update->kind == UPDATE_INODE)
			apply_inode(applier, update);
		else if (update->kind == UPDATE_CHECKSUM)
			fetch_resume(applier->fetches, update->file, update->from / CHUNK);
		else
			apply_to_file(applier, update, own->caller);
		replica->observer = observer;
		replica->own = false;
	}
}

/* -EPROTO if the part is malformed, and -EAGAIN if it names a stream or an epoch that the view lacks. */
static int check_part(const struct streams *streams, struct slice part)
{
	struct wire wire = wire_reader(part);

	while (wire.rest.size) {
		struct edge_update update = {0};

		wire_edge_update(&wire, &update);
		wire_require(&wire, !edge_update_is_of_file(update.kind) || update.file);
		if (wire.failed)
			return -EPROTO;
		const struct stream *stream = streams_get(
			streams, update.kind == UPDATE_INODE ? update.inode.stream : update.stamp.stream);

		if ((update.kind == UPDATE_INODE ||
		     (!edge_update_is_of_file(update.kind) && update.kind != UPDATE_OWN_END &&
		      !edge_update_is_handover(update.kind))) &&
		    (!stream || epoch_of(update.stamp.at) > stream->epoch))
			return -EAGAIN;
	}
	return 0;
}

/* Forget what the last host said of free names and of request slots. A new host does not know that the edge
 * has this, and would not report changes to it. */
static void forget_absences_and_slots(struct replica *replica)
{
	struct key key;

	memset(replica->absences, 0, ABSENCES * sizeof(*replica->absences));
	key_start(&key, TAG_SLOT, 0);
	cells_remove_all(&replica->cells, &key, 1, SIZE_MAX);
}

int updates_apply(struct update_applier *applier)
{
	struct own_record own = {0};
	int error = 0;

	for (uint32_t i = 0; i < applier->subscription->part_count && !error; i++)
		error = check_part(applier->streams, buffer_slice(applier->subscription->parts[i]));
	if (error)
		return error;
	recreation_save_files(applier->recreation);
	if (applier->subscription->stage != SUBSCRIPTION_ACTIVE)
		forget_absences_and_slots(applier->replica);
	for (uint32_t i = 0; i < applier->subscription->part_count; i++) {
		for (struct wire wire = wire_reader(buffer_slice(applier->subscription->parts[i]));
		     wire.rest.size;) {
			struct edge_update update = {0};

			wire_edge_update(&wire, &update);
			relay_before_update(applier->hosting, &update);
			apply_update(applier, &update, &own);
			relay_update(applier->hosting, &update);
		}
	}
	relay_end_batch(applier->hosting);
	EACH_LIVE_STREAM (applier->streams, stream)
		stream_note_own_record(
			stream, GREATER(stream->last_own_record, vector_get(&applier->touched, stream->id)));
	vector_clear(&applier->touched);
	return 0;
}

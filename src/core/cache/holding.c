/* Decides what to hold as inodes change and records come. */
#include "core/cache/holding.h"

#include "core/replica/policy.h"
#include "core/runtime/budget.h"
#include "core/stream/followers.h"

#include <sys/stat.h>

void holding_note_saved(struct holding *holding, const struct inode *inode)
{
	if (inode->missing && !holding->env->role->needs_host)
		missing_add(holding->missing, inode->stream, inode->id);
	if (holding->env->role->holds_everything && !inode->missing && !holding->cache->queue.size)
		return;
	if (inode->missing && cache_retains(holding->cache, inode))
		missing_add(holding->missing, LIST_RETAINED, inode->id);
	cache_update_file(holding->cache, inode, false);
}

void holding_note_dropped(struct holding *holding, const struct inode *inode)
{
	if (holding->env->role->holds_everything && !inode->missing && !holding->cache->queue.size)
		return;
	cells_set_listed(&holding->replica->cells, TAG_MISSING, inode->stream, inode->id, false);
	pins_note_dropped(holding->pins, inode->id);
	cache_remove_file(holding->cache, inode);
}

void holding_prepare(struct holding *holding, const struct stream *stream, struct record *record,
		     const struct change *own)
{
	struct change *change = &record->change;
	struct inode inode;

	if (stream->takes_data || change->kind != CHANGE_WRITE)
		return;
	bool has_room = room_for_copies(holding->env);

	if (has_room && own && own->data.size == change_written(change)) {
		change->data = own->data;
		change->flags &= ~(uint32_t)WRITE_METADATA_ONLY;
	} else if (!has_room ||
		   (!stream->whole && replica_stat(holding->replica, change->file, &inode) == 0 &&
		    !cache_follows(holding->cache, &inode))) {
		record_strip_data(record);
	}
}

void holding_note_name(struct holding *holding, file_id directory, struct slice name)
{
	struct inode inode;
	struct entry entry;

	if (!holding->pins->any)
		return;
	pins_review_name(holding->pins, directory, name);
	if (replica_lookup(holding->replica, directory, name, &entry) != 0 ||
	    replica_stat(holding->replica, entry.file, &inode) != 0)
		return;
	if (pins_cover(holding->pins, inode.id))
		missing_add(holding->missing, LIST_RETAINED, inode.id);
	else if (S_ISDIR(inode.mode) && !stamp_equal(inode.created, inode.named.stamp))
		pins_request_review(holding->pins);
	else
		cache_update_file(holding->cache, &inode, false);
}

void holding_note_record(struct holding *holding, struct stream *stream, const struct record *record)
{
	const struct change *change = &record->change;
	struct cells *cells = &holding->replica->cells;
	struct inode inode;

	if (holding->env->role->holds_everything)
		return;
	if (change_in_directory(change)) {
		holding_note_name(holding, change->file, change->name);
		if (change->kind == CHANGE_RENAME)
			holding_note_name(holding, change->from, change->from_name);
	} else if (change->kind == CHANGE_SET && policy_is_density(change->xattrs[0].name)) {
		missing_add(holding->missing, LIST_RETAINED, change->file);
	} else if (change->kind == CHANGE_MOVE && change->stream != stream->id) {
		cells_set_listed(cells, TAG_MISSING, stream->id, change->file, false);
		cells_set_listed(cells, TAG_CACHED, stream->id, change->file, false);
		follow_recount(stream, change->file);
	} else if (change_is_metadata_only(change) &&
		   replica_stat(holding->replica, change->file, &inode) == 0 &&
		   cache_follows(holding->cache, &inode)) {
		/* The parent left out the data before it knew that this peer follows the file. */
		fetch_prefetch(holding->fetches, inode.id, change->offset, change->length, FETCH_BACKGROUND);
	}
}

void holding_note_whole(struct holding *holding, const struct stream *stream)
{
	missing_restart(holding->missing, stream->id);
	(stream->whole ? cache_rescan_all : cache_rescan)(holding->cache);
}

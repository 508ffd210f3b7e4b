/* Asks a file's new keepers to fetch it, and collects their answers. */
#include "core/write/transfer.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#define ASK_INTERVAL MILLISECONDS(250)
#define FORGET_AFTER SECONDS(1) /* A move that waits is tried in every run. */
#define STALL_TIME SECONDS(30)
#define NEARLY_DONE (4 * MIB) /* Writes pause once no keeper lacks more than this. */
#define PAUSE_TIME SECONDS(1) /* At most, and then they go on for three times as long. */

void transfers_close(struct transfers *transfers)
{
	free(transfers->all);
}

static struct transfer *find_transfer(const struct transfers *transfers, file_id file)
{
	for (uint32_t i = 0; i < transfers->count; i++)
		if (transfers->all[i].file == file)
			return &transfers->all[i];
	return NULL;
}

void transfers_tick(struct transfers *transfers)
{
	for (uint32_t i = transfers->count; i-- > 0;)
		if (transfers->env->now - transfers->all[i].wanted_at > FORGET_AFTER)
			transfers->all[i] = transfers->all[--transfers->count];
}

static peer_id keeper_at(const struct stream_config *config, uint32_t index)
{
	return index == 0 ? config->root : config->shadows[index - 1];
}

void transfers_receive(struct transfers *transfers, peer_id from, const struct message *message)
{
	struct transfer *transfer = find_transfer(transfers, message->move.file);
	const struct stream_config *config = view_stream_config(transfers->env->view, message->stream);

	if (!transfer || transfer->target != message->stream || transfer->revision != config->revision)
		return;
	for (uint32_t i = 0; i <= config->shadow_count; i++) {
		if (keeper_at(config, i) != from)
			continue;
		if (message->move.missing < transfer->answers[i].missing)
			transfer->progressed_at = transfers->progressed_at = transfers->env->now;
		transfer->answers[i] = message->move;
		transfers->env->progress++;
	}
}

/* A present keeper has the file. So does a mirror that reports its last edit as applied and lacks no content.
 * One that has yet to apply the edit may get it by a catch-up, without its data. */
static bool needs_copy(const struct transfers *transfers, const struct inode *file, peer_id keeper)
{
	const struct view *view = transfers->env->view;
	const struct contact *contact = contact_of(transfers->streams->contacts, keeper);

	return !config_has_keeper(view_stream_config(view, file->stream), keeper) &&
	       !(view_role(view, keeper)->holds_everything && view_is_fit(view, keeper) &&
		 contact->store.capacity && contact->store.to_fetch == 0 &&
		 vector_covers(&contact->applied, file->edited));
}

static bool any_needs_copy(const struct transfers *transfers, const struct inode *file,
			   const struct stream_config *config)
{
	for (uint32_t i = 0; i <= config->shadow_count; i++)
		if (needs_copy(transfers, file, keeper_at(config, i)))
			return true;
	return false;
}

/* NULL if there are too many, or if the file is on its way to another stream. */
static struct transfer *find_or_add(struct transfers *transfers, file_id file, const struct stream *target)
{
	struct transfer *transfer = find_transfer(transfers, file);

	if (transfer ? transfer->target != target->id : transfers->count == TRANSFERS_MAX)
		return NULL;
	if (transfer && transfer->revision == target->config->revision)
		return transfer;
	if (!transfer) {
		transfers->all = reallocate(transfers->all, transfers->count + 1, sizeof(*transfers->all));
		transfer = &transfers->all[transfers->count++];
	}
	*transfer = (struct transfer){.file = file,
				      .target = target->id,
				      .revision = target->config->revision,
				      .progressed_at = transfers->env->now};
	return transfer;
}

static void ask_keepers(struct transfers *transfers, struct transfer *transfer, const struct inode *file,
			const struct stream_config *config)
{
	transfer->ask_due = transfers->env->now + ASK_INTERVAL;
	transfer->asked_for = file->edited;
	streams_send_now(transfers->streams);
	for (uint32_t i = 0; i <= config->shadow_count; i++)
		if (needs_copy(transfers, file, keeper_at(config, i)))
			route_send(transfers->streams->routes, keeper_at(config, i),
				   &(struct message){.kind = MESSAGE_PREPARE_MOVE,
						     .stream = transfer->target,
						     .move = {.file = file->id, .edited = file->edited}});
}

static int advance(struct transfers *transfers, struct transfer *transfer, const struct inode *file,
		   const struct stream_config *config)
{
	bool ready = true, nearly = true;
	usec now = transfers->env->now;

	for (uint32_t i = 0; i <= config->shadow_count; i++) {
		const struct move_status *answer = &transfer->answers[i];

		if (!needs_copy(transfers, file, keeper_at(config, i)))
			continue;
		if (answer->no_room)
			return -ENOSPC;
		ready &= stamp_equal(answer->edited, file->edited);
		nearly &= answer->file && answer->missing <= NEARLY_DONE;
	}
	if (ready || now - transfer->progressed_at > STALL_TIME)
		return ready ? 0 : -ETIMEDOUT;
	if (nearly && now >= transfer->paused_until + 3 * PAUSE_TIME)
		transfer->paused_until = now + PAUSE_TIME;
	if (now >= transfer->ask_due ||
	    (now < transfer->paused_until && !stamp_equal(transfer->asked_for, file->edited)))
		ask_keepers(transfers, transfer, file, config);
	return -EINPROGRESS;
}

int transfer_check(struct transfers *transfers, const struct inode *file, const struct stream *target)
{
	const struct stream_config *config = target->config;
	uint32_t present = view_stream_config(transfers->env->view, file->stream)->shadow_count;

	if (transfers->env->view->level < LEVEL_2 || !S_ISREG(file->mode) || !file->allocated)
		return 0;
	/* A new stream has yet to get its shadows. */
	if (config->shadow_count <
	    LESSER(space_copies_possible(transfers->streams->space, &config->policy) - 1, present))
		return -EAGAIN;
	if (!any_needs_copy(transfers, file, config))
		return 0;
	struct transfer *transfer = find_or_add(transfers, file->id, target);

	if (!transfer)
		return -EAGAIN;
	int result = advance(transfers, transfer, file, config);

	/* One that has failed is forgotten in a moment, and can then begin anew. */
	if (result == 0 || result == -EINPROGRESS)
		transfer->wanted_at = transfers->env->now;
	if (result == 0)
		transfers->progressed_at = transfers->env->now;
	return result;
}

bool transfer_pauses(const struct transfers *transfers, file_id file)
{
	const struct transfer *transfer = find_transfer(transfers, file);

	return transfer && transfers->env->now < transfer->paused_until;
}

void transfer_end(struct transfers *transfers, file_id file)
{
	struct transfer *transfer = find_transfer(transfers, file);

	if (transfer)
		*transfer = transfers->all[--transfers->count];
}

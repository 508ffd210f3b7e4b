/* Runs the calls that pin, and reviews all pins after directories have moved. */
#include "core/cache/pinning.h"

#include "core/replica/lookup.h"
#include "core/runtime/budget.h"

#include <errno.h>

#define REVIEW_INTERVAL SECONDS(5)

void pinning_run(struct pinning *pinning)
{
	struct cell cell;

	if (!pinning->pins->need_review || pinning->env->now < pinning->review_due)
		return;
	pinning->pins->need_review = false;
	pinning->review_due = pinning->env->now + REVIEW_INTERVAL;
	pins_review_names(pinning->pins);
	for (file_id file = 0;
	     file < UINT64_MAX && cells_first(&pinning->replica->cells, TAG_PIN, file + 1, &cell);) {
		file = key_number(cell.key, 0);
		missing_add(pinning->missing, LIST_RETAINED, file);
	}
	cache_rescan(pinning->cache);
}

struct pin_call {
	struct pending pending;
	file_id file;
	bool undo, begun, failed;
	usec due;             /* When to check again whether all has been fetched. */
	uint64_t sync_ticket; /* One more than the ticket of the disk's sync, or 0 before that. */
};

/* Whether the file is `top`, or has a name somewhere below it. */
static bool lies_within(struct replica *replica, file_id file, file_id top)
{
	for (file_id parent = 0; file != top && (parent = entry_next_parent(replica, file, parent));) {
		file_id directory = parent;

		for (int depth = 0; directory && depth < PATH_DEPTH_MAX; depth++) {
			if (directory == top)
				return true;
			directory = entry_parent(replica, directory);
		}
	}
	return file == top;
}

static bool all_fetched(struct pinning *pinning, struct pin_call *pin)
{
	if (!pinning->missing->retained.has_work || pinning->env->now < pin->due)
		return !pinning->missing->retained.has_work;
	pin->due = pinning->env->now + 2 * TICK;
	for (file_id file = 0;
	     file < UINT64_MAX &&
	     (file = cells_next_listed(&pinning->replica->cells, TAG_MISSING, LIST_RETAINED, file + 1));)
		if (lies_within(pinning->replica, file, pin->file))
			return false;
	return true;
}

static int begin_pinning(struct pinning *pinning, struct pin_call *pin)
{
	struct inode inode;

	pin->begun = true;
	if (replica_stat(pinning->replica, pin->file, &inode) != 0)
		return -ESTALE;
	pins_set_names(pinning->replica, pin->file, !pin->undo);
	if (!pin->undo) {
		pins_add(pinning->pins, pin->file);
		pinning->missing->retained.due = 0;
		env_wake(pinning->env, pinning->env->now);
		return 0;
	}
	bool had_pin = pins_have(pinning->replica, pin->file);

	pins_remove(pinning->pins, pin->file);
	cache_rescan(pinning->cache);
	if (pins_inherited(pinning->replica, pin->file))
		return -EBUSY;
	return had_pin ? 0 : -EALREADY;
}

static int step_pinning(struct pending *pending)
{
	struct pinning *pinning = pending->owner;
	struct pin_call *pin = CONTAINER_OF(pending, struct pin_call, pending);

	if (!pinning->env->role->has_cache)
		return pinning->env->role->holds_everything ? 0 : -EREMOTE;
	if (!replica_readable(pinning->replica))
		return CALL_WAITS;
	int error = pin->begun ? 0 : begin_pinning(pinning, pin);

	if (error)
		return error;
	if (!pin->undo && pin->failed)
		return pinning->env->disk->room(pinning->env->disk) < pinning->env->disk->margin
			       ? -ENOSPC
			       : -EHOSTUNREACH;
	if (!pin->sync_ticket && (pin->undo || all_fetched(pinning, pin)))
		pin->sync_ticket = pinning->env->disk->sync(pinning->env->disk) + 1;
	return pin->sync_ticket && pinning->env->disk->synced(pinning->env->disk) + 1 >= pin->sync_ticket
		       ? 0
		       : CALL_WAITS;
}

static const struct call_type pinning_type = {.step = step_pinning, .timeout_error = -ETIMEDOUT};

void pinning_note_failure(struct pinning *pinning, file_id file)
{
	struct pending *pending;

	TAILQ_FOREACH (pending, &pinning->calls->waiting, link) {
		struct pin_call *pin = CONTAINER_OF(pending, struct pin_call, pending);

		if (pending->type == &pinning_type)
			pin->failed |= lies_within(pinning->replica, file, pin->file);
	}
}

void pinning_start(struct pinning *pinning, file_id file, bool undo, struct call *call)
{
	struct pin_call *pin = allocate(sizeof(*pin));

	pin->file = file;
	pin->undo = undo;
	calls_start(pinning->calls, &pinning_type, pinning, &pin->pending, call);
}

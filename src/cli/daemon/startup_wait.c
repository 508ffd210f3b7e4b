/* Implements the wait before the mount, with its timeouts and progress reports. */
#include "cli/daemon/startup_wait.h"

#include "cli/common/boot_clock.h"
#include "cli/common/quantity.h"
#include "cli/common/terminal.h"
#include "cli/control/report.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#define MEMBER_TIMEOUT MILLISECONDS(800) /* Enough to rejoin on a LAN; a boot must not wait for more. */
#define COPY_TIMEOUT SECONDS(5)          /* Enough for the others to take a copied store back. */
/* A new or refilling peer gives up after this long with no progress. */
#define STALL_TIMEOUT SECONDS(30)
#define NOTIFY_INTERVAL SECONDS(2)
#define AMOUNT_TEXT_MAX 64 /* Enough for a count and a size. */

/* A new peer gets old files in a catch-up, which the core counts, and recent ones as records, which only an
 * observer sees. */
struct startup_progress {
	struct observer observer;
	uint64_t files, bytes, changes;
	bool changed;
	usec last_advance, last_notified;
	struct progress_line line;
	const struct service_manager *manager;
};

static void on_file_changed(struct observer *observer, file_id file, uint64_t offset, uint64_t length,
			    bool own)
{
	struct startup_progress *progress = CONTAINER_OF(observer, struct startup_progress, observer);

	(void)file, (void)offset, (void)length, (void)own;
	progress->changes++;
	progress->changed = true;
}

static void on_entry_changed(struct observer *observer, file_id directory, struct slice name, file_id was,
			     file_id now, bool own)
{
	(void)observer, (void)directory, (void)name, (void)was, (void)now, (void)own;
}

static bool never_in_use(struct observer *observer, file_id file)
{
	(void)observer, (void)file;
	return false;
}

static void update_progress(struct startup_progress *progress, const struct health *health, usec now)
{
	char size[SIZE_TEXT_MAX], amount[AMOUNT_TEXT_MAX];

	if (progress->changed || health->caught_up_files != progress->files ||
	    health->caught_up_bytes != progress->bytes)
		progress->last_advance = now;
	progress->changed = false;
	progress->files = health->caught_up_files;
	progress->bytes = health->caught_up_bytes;
	if (!health->catching_up && progress->changes == 0) {
		progress_line_show(&progress->line, "copse: joining: waiting for the other peers");
		return;
	}
	if (health->catching_up)
		snprintf(amount, sizeof(amount), "%" PRIu64 " files, %s", progress->files,
			 size_format(progress->bytes, size));
	else
		snprintf(amount, sizeof(amount), "%" PRIu64 " changes", progress->changes);
	progress_line_show(&progress->line, "copse: catching up: %s", amount);
	if (now - progress->last_notified < NOTIFY_INTERVAL)
		return;
	/* A large volume takes longer than systemd lets a unit take to start, so extend that limit. */
	progress->last_notified = now;
	service_manager_notify(progress->manager, "STATUS=Catching up: %s\nEXTEND_TIMEOUT_USEC=%" PRId64,
			       amount, 2 * STALL_TIMEOUT);
}

bool check_can_continue(struct loop *loop, const char *store)
{
	const char *failure = store_failure(loop->store);
	peer_id by;

	if (failure)
		return complain_with(failure, "the store %s has failed", store);
	if (mesh_status(loop->mesh, &by) != MESH_DUPLICATE)
		return true;
	complain("the store %s is a copy of one that is in use: %s still hears the other daemon", store,
		 view_name(peer_view(loop->peer), by));
	return advise("stop that daemon first, or join as a new peer with an empty store");
}

static void warn_if_unwritable(enum availability availability, const char *store)
{
	if (availability == AVAILABILITY_COPIED) {
		complain("the store %s is a copy or a backup, so it is read-only until the others take it "
			 "back",
			 store);
		advise("start the other peers; if they are lost for good, run 'copse recover DIR'");
	} else if (availability == AVAILABILITY_REMOVED) {
		complain(
			"this peer has been removed from the volume, so it shows only the files that it had");
		advise("to come back, join with an empty store and a new token");
	} else if (availability == AVAILABILITY_SUPERSEDED) {
		complain("another daemon has started from a copy of the store %s, so this one cannot write",
			 store);
		advise("keep one of the two, and join with an empty store in place of the other");
	}
}

static bool keep_waiting(struct loop *loop, struct startup_progress *progress, usec started, bool was_member)
{
	struct health health = report_health(loop->peer, loop->mesh);
	usec now = boot_clock();
	peer_id by;
	enum mesh_status status = mesh_status(loop->mesh, &by);

	if (loop->stop || store_failure(loop->store) || mesh_status_is_final(status))
		return false;
	if (was_member)
		return status == MESH_MAYBE_DUPLICATE ||
		       now - started <
			       (health.availability == AVAILABILITY_COPIED ? COPY_TIMEOUT : MEMBER_TIMEOUT);
	update_progress(progress, &health, now);
	return now - progress->last_advance < STALL_TIMEOUT;
}

static bool end_refill(struct loop *loop, const char *store, bool settled)
{
	if (settled)
		return store_end_refill(loop->store) == 0 || check_can_continue(loop, store);
	complain("the store %s was damaged, and the other peers have not refilled it yet", store);
	return advise("start them and repeat the command; if they have no majority without this peer, run "
		      "'copse recover DIR' on one while it waits");
}

bool startup_wait(struct loop *loop, const char *store, bool was_member,
		  const struct service_manager *manager)
{
	struct blocking_call wait = blocking_call_new(NEVER);
	usec started = boot_clock();
	/* Until it is refilled, it would show an empty volume. */
	bool refilling = store_refilling(loop->store);
	struct startup_progress progress = {.observer = {.file_changed = on_file_changed,
							 .entry_changed = on_entry_changed,
							 .in_use = never_in_use},
					    .last_advance = started,
					    .line = progress_line_begin(),
					    .manager = manager};

	peer_observe(loop->peer, &progress.observer);
	peer_wait(loop->peer, TOP_DIRECTORY, WAIT_SETTLED, &wait.call);
	loop_skip_sleep(loop);
	while (!wait.finished && keep_waiting(loop, &progress, started, was_member && !refilling))
		loop_run_once(loop);
	if (!wait.finished)
		peer_cancel(loop->peer, &wait.call);
	peer_observe(loop->peer, NULL);
	progress_line_clear(&progress.line);
	if (!check_can_continue(loop, store))
		return false;
	if (loop->stop)
		return complain("interrupted before the mount was ready");
	if (refilling)
		return end_refill(loop, store, wait.result == 0);
	warn_if_unwritable(report_health(loop->peer, loop->mesh).availability, store);
	if (was_member || wait.result == 0)
		return true;
	complain("this peer is a member now, but has stopped catching up with the others");
	return advise("see that it and they can reach each other's ports, then repeat the command");
}

/* Implements the saving of the view for a refill, and the start of one. */
#include "cli/daemon/refill.h"

#include "cli/common/text.h"
#include "cli/common/thread.h"
#include "cli/daemon/store_files.h"
#include "copse/core/peer/peer.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#define ADVICE_NO_MIRROR "no other mirror is known to refill it from: restore it from a backup, or join anew"

/* Raising the store's format waits for the disk, so a thread does it. */
struct format_raise {
	pthread_t thread;
	struct store *store;
	uint32_t format;
	struct buffer *view; /* It is saved afterwards. The thread does not use it. */
	int error;
	atomic_bool done;
};

/* The hash changes when a member joins or is removed, and with each new session, address and level. */
static uint64_t hash_membership(const struct view *view)
{
	uint64_t sum = (uint64_t)view->generation + view->member_count + view->level;

	for (uint32_t i = 0; i < view->member_count; i++) {
		const char *addresses = view->members[i].profile.addresses;

		sum = XXH3_64bits_withSeed(addresses, strlen(addresses),
					   sum + view->members[i].session +
						   (view->members[i].state == MEMBER_REMOVED));
	}
	return sum;
}

static void save_view(struct store *store, struct buffer *encoded)
{
	store_save_bootstrap_peers(store, BOOTSTRAP_MEMBERS, buffer_slice(encoded));
	buffer_unref(encoded);
}

static void *raise_format(void *argument)
{
	struct format_raise *raise = argument;

	raise->error = store_raise_format(raise->store, raise->format);
	raise->done = true;
	return NULL;
}

/* Returns NULL if no thread can be started. */
static struct format_raise *start_raise(struct store *store, const struct view *view)
{
	struct format_raise *raise = allocate(sizeof(*raise));

	raise->store = store;
	raise->format = view->level;
	if (thread_start(&raise->thread, "copse-format", raise_format, raise) < 0) {
		free(raise);
		return NULL;
	}
	raise->view = view_encode(view);
	return raise;
}

/* A raise that has failed is tried again with the next change of the members. */
void refill_finish_save(struct refill_state *state)
{
	struct format_raise *raise = state->raise;

	if (!raise)
		return;
	pthread_join(raise->thread, NULL);
	if (raise->error == 0)
		state->format = raise->format;
	save_view(raise->store, raise->view);
	free(raise);
	state->raise = NULL;
}

void refill_save_view(struct store *store, const struct view *view, struct refill_state *state)
{
	if (state->raise && !state->raise->done)
		return;
	refill_finish_save(state);
	if (state->membership_hash && view->generation == state->generation && view->index == state->index)
		return;
	uint64_t hash = hash_membership(view);

	if (hash != state->membership_hash && view->level > state->format) {
		/* An older release could not read this view. Raising the store's format first makes such a
		 * release say so, and keeps it from starting a refill. */
		state->raise = start_raise(store, view);
		if (!state->raise)
			return;
	} else if (hash != state->membership_hash) {
		save_view(store, view_encode(view));
	}
	state->generation = view->generation;
	state->index = view->index;
	state->membership_hash = hash;
}

static bool read_key(const char *path, uint8_t key[KEY_SIZE])
{
	struct identity *identity;
	int directory = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);

	if (directory < 0)
		return false;
	bool found = store_files_read_key(directory, &identity) == 0;

	if (found)
		memcpy(key, identity_key(identity), KEY_SIZE);
	identity_free(identity);
	close(directory);
	return found;
}

static bool has_other_mirror(const struct view *view, peer_id self)
{
	if (!self || view_is_revoked(view, self))
		return false;
	for (peer_id other = 1; other <= view->member_count; other++) {
		const struct member *member = view_member(view, other);

		if (other != self && view_role(view, other)->holds_everything &&
		    member->state != MEMBER_REMOVED && member->session)
			return true;
	}
	return false;
}

/* Return the saved view, encoded, if it lists this store's peer and another mirror to refill it from.
 * Otherwise return NULL. */
static struct buffer *read_saved_view(const char *path, uint8_t key[KEY_SIZE])
{
	struct buffer *encoded = store_read_bootstrap_peers(path, BOOTSTRAP_MEMBERS);
	struct view *view = encoded ? view_decode(buffer_slice(encoded)) : NULL;
	bool usable = view && read_key(path, key) && has_other_mirror(view, view_find_key(view, key));

	view_free(view);
	if (usable)
		return encoded;
	buffer_unref(encoded);
	return NULL;
}

static int start_over(const char *path, struct store **store, char error[STORE_ERROR_MAX])
{
	char aside[STORE_ASIDE_MAX];
	int result = store_start_over(path, aside, error);

	if (result < 0)
		return result;
	complain("the store %s starts over, to be refilled from the other peers: %.*s", path,
		 (int)strcspn(error, "\n"), error);
	advise("its old files are in %s/%s; delete them once the mount is back", path, aside);
	return store_open(path, false, store, error);
}

/* Format the disk if it is still blank. A crash may have come between starting over and this step. */
static void format_if_blank(struct disk *disk, struct slice view, const uint8_t key[KEY_SIZE])
{
	struct view *found = NULL;
	peer_id self;

	if (peer_inspect(disk, &self, &found) == -ENOENT)
		peer_format_joiner(disk, view, key);
	view_free(found);
}

int refill_open(const char *path, bool create, struct store **store, char error[STORE_ERROR_MAX])
{
	uint8_t key[KEY_SIZE];
	struct buffer *view = read_saved_view(path, key);

	snprintf(error, STORE_ERROR_MAX, "its index has been found damaged");
	int result = view && store_ruined(path) ? -EUCLEAN : store_open(path, create, store, error);

	if (result == -EUCLEAN && view) {
		result = start_over(path, store, error);
	} else if (result == -EUCLEAN) {
		size_t cause = strcspn(error, "\n");

		snprintf(error + cause, STORE_ERROR_MAX - cause, "\n" ADVICE_NO_MIRROR);
	}
	if (result == 0 && view && store_refilling(*store))
		format_if_blank(store_disk(*store), buffer_slice(view), key);
	buffer_unref(view);
	return result;
}

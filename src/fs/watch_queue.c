#include "fs/watch_queue.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define NEWS_MAX 16384        /* In one turn of the loop: a few MiB. */
#define PATH_STEPS_MAX 262144 /* Directories passed in one turn of the loop: some tenths of a second. */
#define NEWS_FIRST 16
#define NEARBY 6              /* Reports that one record can cause on either side of an entry's. */
#define REMOVED_DEPTH_MAX 256 /* Directories above an event that went in the same turn. */

struct news {
	enum watch_kind kind;
	file_id file;
	file_id directory, replaced; /* For an entry. */
	char *name;
	bool own;
};

const char *watch_kind_name(enum watch_kind kind)
{
	static const char *const names[] = {
		[WATCH_CREATED] = "created", [WATCH_REPLACED] = "replaced",     [WATCH_REMOVED] = "removed",
		[WATCH_WRITTEN] = "written", [WATCH_ATTRIBUTES] = "attributes", [WATCH_OVERFLOW] = "overflow",
	};

	return names[kind];
}

void feed_add_watcher(struct feed *feed, struct watcher *watcher)
{
	watcher->next = feed->watchers;
	feed->watchers = watcher;
}

void feed_remove_watcher(struct feed *feed, struct watcher *watcher)
{
	struct watcher **at = &feed->watchers;

	while (*at && *at != watcher)
		at = &(*at)->next;
	if (*at)
		*at = watcher->next;
}

static struct news *add(struct feed *feed, enum watch_kind kind, file_id file, bool own)
{
	if (!feed->watchers)
		return NULL;
	if (feed->count == NEWS_MAX) {
		feed->overflowed = true;
		return NULL;
	}
	if (!feed->news || feed->count == feed->capacity) {
		feed->capacity = GREATER(2 * feed->capacity, NEWS_FIRST);
		feed->news = reallocate(feed->news, feed->capacity, sizeof(*feed->news));
	}
	feed->news[feed->count] = (struct news){.kind = kind, .file = file, .own = own};
	return &feed->news[feed->count++];
}

void feed_file_changed(struct feed *feed, file_id file, uint64_t length, bool own)
{
	enum watch_kind kind = length ? WATCH_WRITTEN : WATCH_ATTRIBUTES;
	const struct news *last = feed->count ? &feed->news[feed->count - 1] : NULL;

	if (!last || last->kind != kind || last->file != file || last->own != own)
		add(feed, kind, file, own);
}

void feed_entry_changed(struct feed *feed, file_id directory, struct slice name, file_id was, file_id now,
			bool own)
{
	enum watch_kind arrival = was ? WATCH_REPLACED : WATCH_CREATED;
	struct news *news = add(feed, now ? arrival : WATCH_REMOVED, now ? now : was, own);

	if (!news)
		return;
	news->directory = directory;
	news->replaced = was;
	news->name = memcpy(allocate(name.size + 1), name.data, name.size);
}

/* A change of an entry also moves the times and link counts around it, which is no news. */
static bool is_side_effect(const struct feed *feed, size_t at)
{
	file_id file = feed->news[at].file;

	if (feed->news[at].kind != WATCH_ATTRIBUTES)
		return false;
	for (size_t i = at - LESSER(at, NEARBY); i < LESSER(at + NEARBY + 1, feed->count); i++) {
		const struct news *news = &feed->news[i];

		if (news->name && (news->directory == file || news->file == file || news->replaced == file))
			return true;
	}
	return false;
}

/* Takes `above`, which may be NULL. */
static char *joined(char *above, const char *name)
{
	if (!above)
		return NULL;

	size_t size = strlen(above) + strlen(name) + 2;
	char *path = allocate(size);

	snprintf(path, size, "%s%s%s", above, *above ? "/" : "", name);
	free(above);
	return path;
}

/* The later event in which a file lost its name. */
static const struct news *departure(const struct feed *feed, size_t after, file_id file)
{
	for (size_t i = after + 1; i < feed->count; i++)
		if (feed->news[i].replaced == file)
			return &feed->news[i];
	return NULL;
}

static char *path_of(const struct feed *feed, struct replica *replica, size_t at, size_t *steps)
{
	const struct news *news = &feed->news[at];
	const char *names[REMOVED_DEPTH_MAX];
	file_id file = news->name ? news->directory : news->file;
	size_t depth = 0;
	char *path;

	if (news->name)
		names[depth++] = news->name;
	while (!(path = replica_trace_path(replica, file, steps))) {
		if (depth == COUNT(names) || !(news = departure(feed, news - feed->news, file)))
			return NULL;
		names[depth++] = news->name;
		file = news->directory;
	}
	while (depth)
		path = joined(path, names[--depth]);
	return path;
}

static void tell(const struct feed *feed, const struct watch_event *event)
{
	for (struct watcher *watcher = feed->watchers, *next; watcher; watcher = next) {
		next = watcher->next;
		watcher->changed(watcher, event);
	}
}

void feed_deliver(struct feed *feed, struct replica *replica)
{
	size_t steps = 0;

	for (size_t i = 0; i < feed->count; i++) {
		if (steps > PATH_STEPS_MAX) {
			feed->overflowed = true;
			break;
		}
		const struct news *news = &feed->news[i];
		char *path = is_side_effect(feed, i) ? NULL : path_of(feed, replica, i, &steps);
		struct watch_event event = {
			.kind = news->kind, .path = path, .file = news->file, .own = news->own};
		struct inode inode;

		if (!path)
			continue;
		if (!replica_stat(replica, news->file, &inode))
			event.version = inode.version;
		tell(feed, &event);
		free(path);
	}
	if (feed->overflowed)
		tell(feed, &(struct watch_event){.kind = WATCH_OVERFLOW, .path = ""});
	feed_clear(feed);
}

void feed_clear(struct feed *feed)
{
	for (size_t i = 0; i < feed->count; i++)
		free(feed->news[i].name);
	free(feed->news);
	*feed = (struct feed){.watchers = feed->watchers};
}

/* Implements the queue of watch events, and finds each event's path. */
#include "fs/watch_queue.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define EVENTS_MAX 16384      /* For one turn of the loop: a few MiB. */
#define PATH_STEPS_MAX 262144 /* Directories passed in one turn of the loop: some tenths of a second. */
#define EVENTS_INITIAL 16
#define SIDE_EFFECT_DISTANCE 6 /* Events that one record can cause on either side of an entry's event. */
#define REMOVED_DEPTH_MAX 256  /* Directories above an event that were removed in the same turn. */

struct queued_event {
	enum watch_kind kind;
	file_id file;
	file_id directory, replaced; /* Set only for a change of an entry. */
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

void watch_queue_add_watcher(struct watch_queue *queue, struct watcher *watcher)
{
	watcher->next = queue->watchers;
	queue->watchers = watcher;
}

void watch_queue_remove_watcher(struct watch_queue *queue, struct watcher *watcher)
{
	struct watcher **at = &queue->watchers;

	while (*at && *at != watcher)
		at = &(*at)->next;
	if (*at)
		*at = watcher->next;
}

static struct queued_event *enqueue(struct watch_queue *queue, enum watch_kind kind, file_id file, bool own)
{
	if (!queue->watchers)
		return NULL;
	if (queue->count == EVENTS_MAX) {
		queue->overflowed = true;
		return NULL;
	}
	if (!queue->events || queue->count == queue->capacity) {
		queue->capacity = GREATER(2 * queue->capacity, EVENTS_INITIAL);
		queue->events = reallocate(queue->events, queue->capacity, sizeof(*queue->events));
	}
	queue->events[queue->count] = (struct queued_event){.kind = kind, .file = file, .own = own};
	return &queue->events[queue->count++];
}

void watch_queue_file_changed(struct watch_queue *queue, file_id file, uint64_t length, bool own)
{
	enum watch_kind kind = length ? WATCH_WRITTEN : WATCH_ATTRIBUTES;
	const struct queued_event *last = queue->count ? &queue->events[queue->count - 1] : NULL;

	if (!last || last->kind != kind || last->file != file || last->own != own)
		enqueue(queue, kind, file, own);
}

void watch_queue_entry_changed(struct watch_queue *queue, file_id directory, struct slice name, file_id was,
			       file_id now, bool own)
{
	enum watch_kind arrival = was ? WATCH_REPLACED : WATCH_CREATED;
	struct queued_event *queued = enqueue(queue, now ? arrival : WATCH_REMOVED, now ? now : was, own);

	if (!queued)
		return;
	queued->directory = directory;
	queued->replaced = was;
	queued->name = memcpy(allocate(name.size + 1), name.data, name.size);
}

/* A change of an entry also changes the times and link counts around it, which are not reported. */
static bool is_side_effect(const struct watch_queue *queue, size_t at)
{
	file_id file = queue->events[at].file;

	if (queue->events[at].kind != WATCH_ATTRIBUTES)
		return false;
	for (size_t i = at - LESSER(at, SIDE_EFFECT_DISTANCE);
	     i < LESSER(at + SIDE_EFFECT_DISTANCE + 1, queue->count); i++) {
		const struct queued_event *queued = &queue->events[i];

		if (queued->name &&
		    (queued->directory == file || queued->file == file || queued->replaced == file))
			return true;
	}
	return false;
}

/* Frees `above`. Returns NULL if that is NULL. */
static char *join_path(char *above, const char *name)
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
static const struct queued_event *find_later_removal(const struct watch_queue *queue, size_t after,
						     file_id file)
{
	for (size_t i = after + 1; i < queue->count; i++)
		if (queue->events[i].replaced == file)
			return &queue->events[i];
	return NULL;
}

static char *path_of(const struct watch_queue *queue, struct replica *replica, size_t at, size_t *steps)
{
	const struct queued_event *queued = &queue->events[at];
	const char *names[REMOVED_DEPTH_MAX];
	file_id file = queued->name ? queued->directory : queued->file;
	size_t depth = 0;
	char *path;

	if (queued->name)
		names[depth++] = queued->name;
	while (!(path = replica_trace_path(replica, file, steps))) {
		if (depth == COUNT(names) ||
		    !(queued = find_later_removal(queue, queued - queue->events, file)))
			return NULL;
		names[depth++] = queued->name;
		file = queued->directory;
	}
	while (depth)
		path = join_path(path, names[--depth]);
	return path;
}

static void call_watchers(const struct watch_queue *queue, const struct watch_event *event)
{
	for (struct watcher *watcher = queue->watchers, *next; watcher; watcher = next) {
		next = watcher->next;
		watcher->changed(watcher, event);
	}
}

void watch_queue_deliver(struct watch_queue *queue, struct replica *replica)
{
	size_t steps = 0;

	for (size_t i = 0; i < queue->count; i++) {
		if (steps > PATH_STEPS_MAX) {
			queue->overflowed = true;
			break;
		}
		const struct queued_event *queued = &queue->events[i];
		char *path = is_side_effect(queue, i) ? NULL : path_of(queue, replica, i, &steps);
		struct watch_event event = {
			.kind = queued->kind, .path = path, .file = queued->file, .own = queued->own};
		struct inode inode;

		if (!path)
			continue;
		if (!replica_stat(replica, queued->file, &inode))
			event.version = inode.version;
		call_watchers(queue, &event);
		free(path);
	}
	if (queue->overflowed)
		call_watchers(queue, &(struct watch_event){.kind = WATCH_OVERFLOW, .path = ""});
	watch_queue_clear(queue);
}

void watch_queue_clear(struct watch_queue *queue)
{
	for (size_t i = 0; i < queue->count; i++)
		free(queue->events[i].name);
	free(queue->events);
	*queue = (struct watch_queue){.watchers = queue->watchers};
}

/* Implements the checks of each growing file's size, and the notifications that raise it. */
#include "fs/growth.h"

#include "fs/fs_clock.h"

#include <stdlib.h>
#include <unistd.h>

/* Wait this long after a truncation before raising the size. The file may soon be truncated again, and a size
 * notification would then race with short reads. */
#define TRUNCATION_QUIET MILLISECONDS(100)
#define REPLY_TRANSIT MILLISECONDS(250) /* Time for a caller to get a processor and process its reply. */
/* The longest that replies wait for a notification with too large a size. */
#define OVERSIZED_STALL_MAX SECONDS(1)

/* The pending work on one file's size. */
struct growth {
	LIST_ENTRY(growth) link;
	struct fs_node *node;
	uint64_t ticket; /* The ticket of the oldest check that has not been made, or 0. */
	uint64_t last_ticket;
	usec postponed_until; /* When to make that check, if it is postponed; or 0. */
	bool expedited;
	struct notification *posted;
	/* Replies wait until then, since the file is shorter than `posted` says; or 0. */
	usec oversized_until;
	usec repeat_at; /* When to repeat a notification that a reply on its way may have undone; or 0. */
	uint64_t repeat_from;
};

static void free_growth(struct growths *growths, struct growth *growth)
{
	LIST_REMOVE(growth, link);
	growth->node->growth = NULL;
	fs_nodes_free_if_unused(growths->nodes, growth->node);
	notification_free(growth->posted);
	free(growth);
}

void growths_clear(struct growths *growths)
{
	struct growth *growth, *next;

	LIST_FOREACH_SAFE (growth, &growths->all, link, next)
		free_growth(growths, growth);
}

static void note_true_size(struct fs_node *node, uint64_t size)
{
	if (size < node->true_size)
		node->truncated_at = fs_now();
	node->true_size = size;
}

static void note_reported_size(struct fs_node *node, uint64_t size)
{
	possible_sizes_add(&node->sizes, size);
	node->kernel_size_min = LESSER(node->kernel_size_min, size);
}

void growth_note_attributes(struct fs_node *node, uint64_t size, bool certain)
{
	note_true_size(node, size);
	note_reported_size(node, size);
	if (certain)
		node->kernel_size_min = size;
}

/* Keep a notification from making the file longer than it is. Returns whether there is such a
 * notification. */
static bool withdraw(struct growths *growths, struct fs_node *node, uint64_t size)
{
	struct notification *posted = node->growth ? node->growth->posted : NULL;

	if (!posted || posted->span.to <= size)
		return false;
	notifier_withdraw(growths->notifier, posted);
	node->kernel_size_min = LESSER(node->kernel_size_min, posted->span.from);
	return true;
}

void growth_note_forced(struct growths *growths, struct fs_node *node, uint64_t size)
{
	withdraw(growths, node, size);
	growth_note_attributes(node, size, true);
	node->size_forced_at = fs_now();
	node->kernel_size_max = size;
	node->shrunk = false;
	if (!node->unconfirmed_opens)
		possible_sizes_set(&node->sizes, size);
}

void growth_note_lower_end(struct fs_node *node, uint64_t end)
{
	if (end < possible_sizes_max(&node->sizes))
		note_reported_size(node, end);
}

void growth_note_write(struct fs_node *node, uint64_t end)
{
	if (end > possible_sizes_min(&node->sizes))
		possible_sizes_add(&node->sizes, end);
}

void growth_note_written(struct fs_node *node, uint64_t end)
{
	growth_note_write(node, end);
	if (!node->unconfirmed_opens)
		possible_sizes_raise(&node->sizes, end);
	node->kernel_size_min = GREATER(node->kernel_size_min, end);
	node->kernel_size_max = GREATER(node->kernel_size_max, end);
}

void growth_check(struct growths *growths, struct fs_node *node, uint64_t ticket)
{
	if (!node->growth) {
		node->growth = allocate(sizeof(*node->growth));
		node->growth->node = node;
		LIST_INSERT_HEAD(&growths->all, node->growth, link);
	}
	if (!node->growth->ticket)
		node->growth->ticket = ticket;
	node->growth->last_ticket = ticket;
}

void growth_expedite(struct fs_node *node)
{
	struct growth *growth = node->growth;

	if (growth && growth->ticket) {
		growth->expedited = true;
		growth->postponed_until = 0;
	}
}

bool growth_certain(const struct fs_node *node)
{
	return !node->unconfirmed_opens && !node->growth;
}

static void post_size(struct growths *growths, struct growth *growth, uint64_t size)
{
	struct fs_node *node = growth->node;

	if (node->size_forced_at && fs_now() < node->size_forced_at + REPLY_TRANSIT) {
		growth->repeat_from = growth->repeat_at ? LESSER(growth->repeat_from, node->kernel_size_min)
							: node->kernel_size_min;
		growth->repeat_at = node->size_forced_at + REPLY_TRANSIT;
	}
	growth->posted = notification_new(NOTIFICATION_SIZE, node->id, growth->ticket);
	growth->posted->span = (struct span){node->kernel_size_min, size};
	possible_sizes_add(&node->sizes, size);
	node->kernel_size_min = size;
	node->kernel_size_max = GREATER(node->kernel_size_max, size);
	notifier_post(growths->notifier, growth->posted);
}

static void check_size(struct growths *growths, struct growth *growth)
{
	struct fs_node *node = growth->node;
	struct inode inode;
	bool open = node->opens && !replica_stat(growths->replica, node->id, &inode);

	growth->postponed_until = 0;
	if (open) {
		note_true_size(node, inode.size);
		if (!growth->oversized_until && withdraw(growths, node, inode.size))
			growth->oversized_until = fs_now() + OVERSIZED_STALL_MAX;
	}
	if (open && inode.size > node->kernel_size_min) {
		if (!growth->expedited && node->truncated_at &&
		    fs_now() < node->truncated_at + TRUNCATION_QUIET)
			growth->postponed_until = node->truncated_at + TRUNCATION_QUIET;
		if (growth->postponed_until || growth->posted)
			return;
		post_size(growths, growth, inode.size);
	}
	growth->ticket = 0;
	growth->expedited = false;
}

bool growths_run(struct growths *growths)
{
	struct growth *growth, *next;
	bool may_reply = true;

	LIST_FOREACH_SAFE (growth, &growths->all, link, next) {
		if (growth->repeat_at && fs_now() >= growth->repeat_at) {
			growth->node->kernel_size_min =
				LESSER(growth->node->kernel_size_min, growth->repeat_from);
			growth->repeat_at = 0;
			growth_check(growths, growth->node, growth->last_ticket);
		}
		if (growth->ticket)
			check_size(growths, growth);
		if (fs_now() < growth->oversized_until)
			may_reply = false;
		if (!growth->ticket && !growth->posted && !growth->repeat_at)
			free_growth(growths, growth);
	}
	return may_reply;
}

usec growths_deadline(const struct growths *growths)
{
	const struct growth *growth;
	usec deadline = NEVER;

	LIST_FOREACH (growth, &growths->all, link) {
		if (growth->ticket && !growth->posted)
			deadline = LESSER(deadline,
					  growth->postponed_until ? growth->postponed_until : fs_now());
		if (growth->repeat_at)
			deadline = LESSER(deadline, growth->repeat_at);
		if (fs_now() < growth->oversized_until)
			deadline = LESSER(deadline, growth->oversized_until);
	}
	return deadline;
}

void growths_collect(struct growths *growths, struct notification *notification)
{
	struct growth *growth = fs_nodes_find(growths->nodes, notification->file)->growth;

	growth->posted = NULL;
	growth->oversized_until = 0;
	notification_free(notification);
}

bool growth_done(const struct fs_node *node, uint64_t ticket)
{
	const struct growth *growth = node->growth;

	if (!growth)
		return true;
	if (growth->posted && growth->posted->ticket <= ticket)
		return false;
	return !growth->ticket || growth->ticket > ticket || growth->postponed_until;
}

bool growths_done(struct growths *growths, uint64_t ticket)
{
	struct growth *growth;
	bool done = true;

	LIST_FOREACH (growth, &growths->all, link) {
		if (growth->ticket <= ticket)
			growth_expedite(growth->node);
		done = done && growth_done(growth->node, ticket);
	}
	return done;
}

static uint64_t page_of(uint64_t offset)
{
	return offset / (uint64_t)getpagesize();
}

bool growth_read_may_wait(const struct fs_node *node, uint64_t end)
{
	const struct notification *posted = node->growth ? node->growth->posted : NULL;

	return page_of(end - 1) <
	       page_of(posted ? LESSER(posted->span.from, node->kernel_size_min) : node->kernel_size_min);
}

bool growth_page_blank(const struct fs_node *node, uint64_t offset)
{
	const struct notification *posted = node->growth ? node->growth->posted : NULL;

	return posted && page_of(offset) == page_of(posted->span.to - 1);
}

#include "fs/growth.h"

#include "fs/fs_clock.h"

#include <stdlib.h>
#include <unistd.h>

/* A file that was truncated may soon be again. A notice for its size would then race with short reads. */
#define TRUNCATION_QUIET MILLISECONDS(100)
#define REPLY_TRANSIT MILLISECONDS(250) /* For an asker to get a processor and take in its reply. */
#define OVERTAKEN_MAX SECONDS(1) /* The longest that a notice with too large a size holds up replies. */

struct growth {
	LIST_ENTRY(growth) link;
	struct node *node;
	uint64_t ticket; /* Of the oldest check that has not been made, or 0. */
	uint64_t last_ticket;
	usec due; /* When to make it, if it has been put off; or 0. */
	bool hurried;
	struct notice *posted;
	usec overtaken_until; /* The file has become shorter than `posted` says; or 0. */
	usec repeat_at;       /* A reply that was on its way may have undone a notice; or 0. */
	uint64_t repeat_from;
};

static void end_growth(struct growths *growths, struct growth *growth)
{
	LIST_REMOVE(growth, link);
	growth->node->growth = NULL;
	nodes_tidy(growths->nodes, growth->node);
	notice_free(growth->posted);
	free(growth);
}

void growths_clear(struct growths *growths)
{
	struct growth *growth, *next;

	LIST_FOREACH_SAFE (growth, &growths->all, link, next)
		end_growth(growths, growth);
}

static void note_true_size(struct node *node, uint64_t size)
{
	if (size < node->true_size)
		node->truncated = fs_now();
	node->true_size = size;
}

static void note_told(struct node *node, uint64_t size)
{
	sizes_add(&node->sizes, size);
	node->reach = LESSER(node->reach, size);
}

void growth_note_attributes(struct node *node, uint64_t size, bool certain)
{
	note_true_size(node, size);
	note_told(node, size);
	if (certain)
		node->reach = size;
}

/* Keep a notice from making the file longer than it is. Returns whether there is such a notice. */
static bool withdraw(struct growths *growths, struct node *node, uint64_t size)
{
	struct notice *posted = node->growth ? node->growth->posted : NULL;

	if (!posted || posted->span.to <= size)
		return false;
	notifier_withdraw(growths->notifier, posted);
	node->reach = LESSER(node->reach, posted->span.from);
	return true;
}

void growth_note_forced(struct growths *growths, struct node *node, uint64_t size)
{
	withdraw(growths, node, size);
	growth_note_attributes(node, size, true);
	node->forced = fs_now();
	node->size = size;
	node->shrunk = false;
	if (!node->unconfirmed)
		sizes_set(&node->sizes, size);
}

void growth_note_lower_end(struct node *node, uint64_t end)
{
	if (end < sizes_most(&node->sizes))
		note_told(node, end);
}

void growth_note_write(struct node *node, uint64_t end)
{
	if (end > sizes_least(&node->sizes))
		sizes_add(&node->sizes, end);
}

void growth_note_written(struct node *node, uint64_t end)
{
	growth_note_write(node, end);
	if (!node->unconfirmed)
		sizes_raise(&node->sizes, end);
	node->reach = GREATER(node->reach, end);
	node->size = GREATER(node->size, end);
}

void growth_check(struct growths *growths, struct node *node, uint64_t ticket)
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

void growth_hurry(struct node *node)
{
	struct growth *growth = node->growth;

	if (growth && growth->ticket) {
		growth->hurried = true;
		growth->due = 0;
	}
}

bool growth_certain(const struct node *node)
{
	return !node->unconfirmed && !node->growth;
}

static void post(struct growths *growths, struct growth *growth, uint64_t size)
{
	struct node *node = growth->node;

	if (node->forced && fs_now() < node->forced + REPLY_TRANSIT) {
		growth->repeat_from =
			growth->repeat_at ? LESSER(growth->repeat_from, node->reach) : node->reach;
		growth->repeat_at = node->forced + REPLY_TRANSIT;
	}
	growth->posted = notice_new(NOTICE_SIZE, node->id, growth->ticket);
	growth->posted->span = (struct span){node->reach, size};
	sizes_add(&node->sizes, size);
	node->reach = size;
	node->size = GREATER(node->size, size);
	notifier_post(growths->notifier, growth->posted);
}

static void make_check(struct growths *growths, struct growth *growth)
{
	struct node *node = growth->node;
	struct inode inode;
	bool open = node->opens && !replica_stat(growths->replica, node->id, &inode);

	growth->due = 0;
	if (open) {
		note_true_size(node, inode.size);
		if (!growth->overtaken_until && withdraw(growths, node, inode.size))
			growth->overtaken_until = fs_now() + OVERTAKEN_MAX;
	}
	if (open && inode.size > node->reach) {
		if (!growth->hurried && node->truncated && fs_now() < node->truncated + TRUNCATION_QUIET)
			growth->due = node->truncated + TRUNCATION_QUIET;
		if (growth->due || growth->posted)
			return;
		post(growths, growth, inode.size);
	}
	growth->ticket = 0;
	growth->hurried = false;
}

bool growths_settle(struct growths *growths)
{
	struct growth *growth, *next;
	bool settled = true;

	LIST_FOREACH_SAFE (growth, &growths->all, link, next) {
		if (growth->repeat_at && fs_now() >= growth->repeat_at) {
			growth->node->reach = LESSER(growth->node->reach, growth->repeat_from);
			growth->repeat_at = 0;
			growth_check(growths, growth->node, growth->last_ticket);
		}
		if (growth->ticket)
			make_check(growths, growth);
		if (fs_now() < growth->overtaken_until)
			settled = false;
		if (!growth->ticket && !growth->posted && !growth->repeat_at)
			end_growth(growths, growth);
	}
	return settled;
}

usec growths_deadline(const struct growths *growths)
{
	const struct growth *growth;
	usec deadline = NEVER;

	LIST_FOREACH (growth, &growths->all, link) {
		if (growth->ticket && !growth->posted)
			deadline = LESSER(deadline, growth->due ? growth->due : fs_now());
		if (growth->repeat_at)
			deadline = LESSER(deadline, growth->repeat_at);
		if (fs_now() < growth->overtaken_until)
			deadline = LESSER(deadline, growth->overtaken_until);
	}
	return deadline;
}

void growths_collect(struct growths *growths, struct notice *notice)
{
	struct growth *growth = nodes_find(growths->nodes, notice->file)->growth;

	growth->posted = NULL;
	growth->overtaken_until = 0;
	notice_free(notice);
}

bool growth_done(const struct node *node, uint64_t ticket)
{
	const struct growth *growth = node->growth;

	if (!growth)
		return true;
	if (growth->posted && growth->posted->ticket <= ticket)
		return false;
	return !growth->ticket || growth->ticket > ticket || growth->due;
}

bool growths_done(struct growths *growths, uint64_t ticket)
{
	struct growth *growth;
	bool done = true;

	LIST_FOREACH (growth, &growths->all, link) {
		if (growth->ticket <= ticket)
			growth_hurry(growth->node);
		done = done && growth_done(growth->node, ticket);
	}
	return done;
}

static uint64_t page_of(uint64_t offset)
{
	return offset / (uint64_t)getpagesize();
}

bool growth_spares(const struct node *node, uint64_t end)
{
	const struct notice *posted = node->growth ? node->growth->posted : NULL;

	return page_of(end - 1) < page_of(posted ? LESSER(posted->span.from, node->reach) : node->reach);
}

bool growth_blanks(const struct node *node, uint64_t offset)
{
	const struct notice *posted = node->growth ? node->growth->posted : NULL;

	return posted && page_of(offset) == page_of(posted->span.to - 1);
}

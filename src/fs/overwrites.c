/* Implements a file's overwrites as a list of spans. */
#include "fs/overwrites.h"

#include <stdlib.h>

struct overwrite {
	LIST_ENTRY(overwrite) link;
	struct span span;
	uint64_t ticket;
	bool ended;
};

static void drop(struct overwrite *overwrite)
{
	LIST_REMOVE(overwrite, link);
	free(overwrite);
}

struct overwrite *overwrites_begin(struct overwrites *overwrites, struct span span)
{
	struct overwrite *overwrite = allocate(sizeof(*overwrite));

	overwrite->span = span;
	LIST_INSERT_HEAD(overwrites, overwrite, link);
	return overwrite;
}

void overwrite_end(struct overwrite *overwrite, struct span span, uint64_t ticket)
{
	overwrite->span = span;
	overwrite->ticket = ticket;
	overwrite->ended = true;
	if (span.from >= span.to)
		drop(overwrite);
}

void overwrites_forget(struct overwrites *overwrites, struct span span)
{
	struct overwrite *overwrite, *next;

	LIST_FOREACH_SAFE (overwrite, overwrites, link, next) {
		if (!overwrite->ended || !spans_overlap(overwrite->span, span))
			continue;
		if (overwrite->span.to > span.to) {
			struct overwrite *rest = duplicate(overwrite, sizeof(*rest));

			rest->span.from = span.to;
			LIST_INSERT_AFTER(overwrite, rest, link);
		}
		overwrite_end(overwrite, (struct span){overwrite->span.from, span.from}, overwrite->ticket);
	}
}

void overwrites_prune(struct overwrites *overwrites, uint64_t pending)
{
	struct overwrite *overwrite, *next;
	size_t count = 0;

	LIST_FOREACH_SAFE (overwrite, overwrites, link, next)
		if (++count > OVERWRITES_KEPT && overwrite->ended && overwrite->ticket < pending)
			drop(overwrite);
}

void overwrites_clear(struct overwrites *overwrites)
{
	struct overwrite *overwrite, *next;

	LIST_FOREACH_SAFE (overwrite, overwrites, link, next)
		drop(overwrite);
}

bool overwrites_under_way(const struct overwrites *overwrites, struct span span)
{
	const struct overwrite *overwrite;

	LIST_FOREACH (overwrite, overwrites, link)
		if (!overwrite->ended && spans_overlap(overwrite->span, span))
			return true;
	return false;
}

struct span overwrites_first_gap(const struct overwrites *overwrites, struct span span)
{
	const struct overwrite *overwrite;
	struct span gap = span;

	for (bool moved = true; moved;) {
		moved = false;
		gap.to = span.to;
		LIST_FOREACH (overwrite, overwrites, link) {
			if (!spans_overlap(overwrite->span, (struct span){gap.from, span.to}) ||
			    gap.from == span.to)
				continue;
			if (overwrite->span.from > gap.from) {
				gap.to = LESSER(gap.to, overwrite->span.from);
			} else {
				gap.from = LESSER(overwrite->span.to, span.to);
				moved = true;
			}
		}
	}
	return gap;
}

#include "core/util/tally.h"

#include <stdlib.h>

static struct mark *find(const struct tally *tally, file_id file)
{
	struct mark *mark;

	HASH_FIND(hh, tally->marks, &file, sizeof(file), mark);
	return mark;
}

uint32_t tally_get(const struct tally *tally, file_id file)
{
	const struct mark *mark = find(tally, file);

	return mark ? mark->count : 0;
}

void tally_set(struct tally *tally, file_id file, uint32_t count)
{
	struct mark *mark = find(tally, file);

	if (mark && count) {
		mark->count = count;
	} else if (mark) {
		HASH_DEL(tally->marks, mark);
		free(mark);
	} else if (count) {
		mark = duplicate(&(struct mark){.file = file, .count = count}, sizeof(*mark));
		HASH_ADD(hh, tally->marks, file, sizeof(file), mark);
	}
}

uint32_t tally_size(const struct tally *tally)
{
	return HASH_COUNT(tally->marks);
}

void tally_clear(struct tally *tally)
{
	struct mark *mark = tally->marks;

	HASH_CLEAR(hh, tally->marks);
	for (struct mark *next; mark; mark = next) {
		next = mark->hh.next;
		free(mark);
	}
}

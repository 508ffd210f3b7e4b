/* Keeps the totals in step with the inodes. */
#include "core/replica/usage.h"

#include "core/replica/inodes.h"

#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define COUNT_BUDGET 4096 /* Inodes in one step. */

static void wire_usage(struct wire *wire, struct usage *usage)
{
	wire_u64(wire, &usage->inodes);
	wire_u64(wire, &usage->held);
	wire_u64(wire, &usage->files);
	wire_u64(wire, &usage->bytes);
	wire_u64(wire, &usage->missing);
}

static struct usage *entry_for(struct usage_table *table, stream_id stream)
{
	if (stream > table->count)
		table->streams = reallocate(table->streams, stream, sizeof(*table->streams));
	while (table->count < stream)
		table->streams[table->count++] = (struct usage){0};
	return &table->streams[stream - 1];
}

/* `sign` is 1 or -1. */
static void accumulate(struct usage *sum, struct usage term, int sign)
{
	sum->inodes += (uint64_t)sign * term.inodes;
	sum->held += (uint64_t)sign * term.held;
	sum->files += (uint64_t)sign * term.files;
	sum->bytes += (uint64_t)sign * term.bytes;
	sum->missing += (uint64_t)sign * term.missing;
}

static void add(struct usage_table *table, stream_id stream, struct usage term, int sign)
{
	accumulate(entry_for(table, stream), term, sign);
	accumulate(&table->total, term, sign);
}

static void save_stream(struct usage_table *table, stream_id stream)
{
	if (!table->stored)
		return;
	struct wire wire = wire_writer();
	struct key key;

	wire_usage(&wire, entry_for(table, stream));
	key_start(&key, TAG_USAGE, stream);
	cells_put_wire(&table->replica->cells, &key, &wire);
}

static void save_all(struct usage_table *table)
{
	struct key key;

	for (stream_id stream = 1; stream <= table->count; stream++)
		save_stream(table, stream);
	key_start(&key, TAG_USAGE, 0);
	if (table->stored)
		cells_put_number(&table->replica->cells, &key, table->counted);
}

void usage_open(struct usage_table *table)
{
	struct cell cell;

	for (uint64_t stream = 0; cells_first(&table->replica->cells, TAG_USAGE, stream, &cell); stream++) {
		struct wire wire = wire_reader(cell.value);
		struct usage usage;

		table->stored = true;
		stream = key_number(cell.key, 0);
		if (stream == 0) {
			table->counted = cell_number(&cell);
			continue;
		}
		wire_usage(&wire, &usage);
		add(table, (stream_id)stream, usage, 1);
	}
}

void usage_close(struct usage_table *table)
{
	free(table->streams);
}

void usage_store(struct usage_table *table)
{
	if (table->stored || table->replica->sparse)
		return;
	table->stored = true;
	save_all(table);
}

static struct usage usage_of_inode(const struct inode *inode)
{
	bool named = !inode_nameless(inode), has_content = named && !S_ISDIR(inode->mode);

	return (struct usage){.inodes = 1,
			      .held = inode->held,
			      .files = named,
			      .bytes = has_content ? inode->allocated : 0,
			      .missing = has_content ? inode->missing : 0};
}

bool usage_count_more(struct usage_table *table)
{
	struct inode inode;

	if (usage_known(table) || table->replica->sparse)
		return false;
	for (int budget = COUNT_BUDGET; budget > 0 && !usage_known(table); budget--) {
		bool found = inode_next(table->replica, table->counted, &inode);

		table->counted = found ? inode.id : UINT64_MAX;
		if (found)
			add(table, inode.stream, usage_of_inode(&inode), 1);
	}
	save_all(table);
	return !usage_known(table);
}

bool usage_known(const struct usage_table *table)
{
	return table->counted == UINT64_MAX;
}

struct usage usage_of(const struct usage_table *table, stream_id stream)
{
	return stream >= 1 && stream <= table->count ? table->streams[stream - 1] : (struct usage){0};
}

void usage_note_saving(struct usage_table *table, const struct inode *inode)
{
	struct usage after = usage_of_inode(inode);
	struct inode old;

	if (inode->id > table->counted)
		return;
	if (replica_stat(table->replica, inode->id, &old) == 0) {
		struct usage before = usage_of_inode(&old);

		if (old.stream == inode->stream && memcmp(&before, &after, sizeof(after)) == 0)
			return;
		add(table, old.stream, before, -1);
		if (old.stream != inode->stream)
			save_stream(table, old.stream);
	}
	add(table, inode->stream, after, 1);
	save_stream(table, inode->stream);
}

void usage_note_dropped(struct usage_table *table, const struct inode *inode)
{
	if (inode->id > table->counted)
		return;
	add(table, inode->stream, usage_of_inode(inode), -1);
	save_stream(table, inode->stream);
}

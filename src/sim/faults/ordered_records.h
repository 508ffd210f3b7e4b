/* Every record that any root has ordered in a fault run, in the order of virtual time, and the state of the
 * files that each left on its root. The checks compare replicas with these. */
#ifndef COPSE_SIM_FAULTS_ORDERED_RECORDS_H
#define COPSE_SIM_FAULTS_ORDERED_RECORDS_H

#include "core/replica/record.h"
#include "sim/faults/fault_run.h"

/* A record, and what its root had then. */
struct ordered_record {
	struct stamp stamp;
	size_t previous; /* The deed that it follows in its stream, from 1. */
	struct node *root;
	usec when;
	uint32_t operation; /* Or 0. */
	file_id files[3];   /* Those that it stamps, and how each then looked. */
	uint64_t digests[3];
	struct buffer *contents[3]; /* As file_content() gives them. */
	uint64_t offset;
	struct buffer *data; /* That it writes there, or NULL. */
	struct vector dependencies;
	bool survives;
};

void ordered_records_add(struct node *root, const struct record *record);
struct ordered_record *ordered_records_find(const struct fault_run *run, struct stamp stamp);
struct ordered_record *ordered_records_previous(const struct fault_run *run,
						const struct ordered_record *ordered);
void ordered_records_clear(struct fault_run *run);
/* All of a file that its own root decides. */
uint64_t file_digest(struct node *node, const struct inode *inode);
/* What the node does not hold is taken from the ledger. A directory's is what each name leads to. */
struct buffer *file_content(struct node *node, const struct inode *inode);

#endif

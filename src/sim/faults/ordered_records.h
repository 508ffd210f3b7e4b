/* Every record that any root has ordered in a fault run, in the order of virtual time, and the state of the
 * files that each left on its root. The checks compare replicas with these. */
#ifndef COPSE_SIM_FAULTS_ORDERED_RECORDS_H
#define COPSE_SIM_FAULTS_ORDERED_RECORDS_H

#include "core/replica/record.h"
#include "sim/faults/fault_run.h"

/* A record, and the state in which it left its files on the root. */
struct ordered_record {
	struct stamp stamp;
	size_t previous; /* The record that it follows in its stream, counted from 1. */
	struct node *root;
	usec when;
	uint32_t operation; /* The number of the operation that it carries out, or 0. */
	file_id files[3];   /* The files that it stamps. The next two arrays go with this one. */
	uint64_t digests[3];
	struct buffer *contents[3]; /* Each file's content, as file_content() gives it. */
	uint64_t offset;
	struct buffer *data; /* The bytes that it writes at `offset`, or NULL. */
	struct vector dependencies;
	bool survives;
};

void ordered_records_add(struct node *root, const struct record *record);
struct ordered_record *ordered_records_find(const struct fault_run *run, struct stamp stamp);
struct ordered_record *ordered_records_previous(const struct fault_run *run,
						const struct ordered_record *ordered);
void ordered_records_clear(struct fault_run *run);
/* A digest of all of a file that its own root decides. */
uint64_t file_digest(struct node *node, const struct inode *inode);
/* A file's content, where any part that the node does not hold is taken from the ordered records. The content
 * of a directory is the file and the cookie of each name. */
struct buffer *file_content(struct node *node, const struct inode *inode);

#endif

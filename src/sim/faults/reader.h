/* The calls with which clients fetch and pin files, as those on partial peers and edges must. */
#ifndef COPSE_SIM_FAULTS_READER_H
#define COPSE_SIM_FAULTS_READER_H

#include "sim/faults/fault_run.h"

void reader_look_up(struct client *client, file_id directory, char name);
void reader_fetch_or_pin(struct client *client, file_id file);
/* Fetch all of the volume, a part at a time, and check each. */
void reader_read_all(struct fault_run *run, struct node *node);

#endif

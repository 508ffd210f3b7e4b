/* A plain model of a file system, on which a fault run replays the operations that were not lost. */
#ifndef COPSE_SIM_FAULTS_MODEL_H
#define COPSE_SIM_FAULTS_MODEL_H

#include "sim/faults/fault_run.h"

struct model;

struct model *model_new(void);
void model_free(struct model *model);
/* Apply an operation. Returns NULL, or why it cannot have succeeded. */
const char *model_apply(struct model *model, const struct operation *operation, file_id created);
bool model_has(const struct model *model, file_id file);
uint64_t model_size(const struct model *model, file_id file);
/* Returns NULL, or how the node's replica differs from the model at the file `where`. */
const char *model_compare(const struct model *model, struct node *node, file_id *where);

#endif

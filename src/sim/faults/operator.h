/* What the volume's operator does in a fault run: adding and removing peers, setting min_copies, scrubbing,
 * and recovering. */
#ifndef COPSE_SIM_FAULTS_OPERATOR_H
#define COPSE_SIM_FAULTS_OPERATOR_H

#include "sim/faults/fault_run.h"

/* Have a peer of a random role join. Returns NULL if it was not admitted. */
struct node *operator_admit(struct fault_run *run, struct node *through);
/* The same during the faults, unless the cluster is large enough. Its programs start at once. */
void operator_add_peer(struct fault_run *run, struct node *through);
/* This is left undone if too few keepers would remain. */
void operator_remove_peer(struct fault_run *run, struct node *asker, struct node *victim);
/* Wait for removals that have begun, and stop the peers that are removed. */
void operator_finish_removals(struct fault_run *run);
/* Set min_copies in a volume with no faults, as far as its members allow, and wait until all know. */
void operator_set_min_copies(struct fault_run *run, uint32_t copies);
/* Scrub a peer in a volume with no faults. That must find no difference, and leave no damage. */
void operator_scrub(struct fault_run *run, struct node *node);
/* Run a recovery, as is done when peers are lost for good. It is refused where it is not needed. */
void operator_recover(struct fault_run *run);

/* Have one of the run's `fleet` join. */
struct node *operator_admit_to_fleet(struct fault_run *run);

#endif

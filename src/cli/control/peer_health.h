/* The part of a volume's health that is about single peers. A sentence on an unwell peer names it, the cause,
 * the consequence and the next step. */
#ifndef COPSE_CLI_CONTROL_PEER_HEALTH_H
#define COPSE_CLI_CONTROL_PEER_HEALTH_H

#include "cli/control/findings.h"

/* `peers` is the list in a volume's report. If the whole volume is full, no one peer is blamed for it. */
void peer_health_assess(struct health_findings *findings, const json_t *peers, bool volume_full);

#endif

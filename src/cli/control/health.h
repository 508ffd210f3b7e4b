/* Assesses a volume's health from the result of report_volume(). docs/monitoring.md lists the rules. */
#ifndef COPSE_CLI_CONTROL_HEALTH_H
#define COPSE_CLI_CONTROL_HEALTH_H

#include "cli/control/findings.h"

/* Assess the report, and add two keys to it: "health", the name of the result, and "problems", a list of
 * sentences. */
enum health_status health_assess(json_t *volume);
/* Whether the reporting peer has been removed. What it knows of the others is then out of date, and is
 * neither assessed nor shown. */
bool health_is_removed(const json_t *volume);

#endif

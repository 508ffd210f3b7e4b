/* A volume's health for people, on standard output. The report has been through verdict_add(). */
#ifndef COPSE_CLI_COMMANDS_GLANCE_H
#define COPSE_CLI_COMMANDS_GLANCE_H

#include "cli/control/verdict.h"

#define STATUS_ROW "  %-13s "

void glance_print(const json_t *volume, enum verdict verdict);
/* As the one line of a monitoring plugin. */
void glance_print_line(const json_t *volume, enum verdict verdict);

#endif

/* A volume's health for people, on standard output. The report has been through health_assess(). */
#ifndef COPSE_CLI_COMMANDS_STATUS_SUMMARY_H
#define COPSE_CLI_COMMANDS_STATUS_SUMMARY_H

#include "cli/control/health.h"

#define STATUS_ROW "  %-13s "

void status_summary_print(const json_t *volume, enum health_status health);
/* As the one line of a monitoring plugin. */
void status_summary_print_line(const json_t *volume, enum health_status health);

#endif

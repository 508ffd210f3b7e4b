/* Prints a summary of a volume's status on standard output. The report must have been through
 * health_assess(). */
#ifndef COPSE_CLI_COMMANDS_STATUS_SUMMARY_H
#define COPSE_CLI_COMMANDS_STATUS_SUMMARY_H

#include "cli/control/health.h"

#define STATUS_ROW "  %-13s "

void status_summary_print(const json_t *volume, enum health_status health);
/* Print the summary as the one line of a monitoring plugin. */
void status_summary_print_line(const json_t *volume, enum health_status health);

#endif

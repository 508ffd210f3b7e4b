/* Whether all is well with a volume, judged from report_volume(). docs/monitoring.md lists the rules. */
#ifndef COPSE_CLI_CONTROL_HEALTH_H
#define COPSE_CLI_CONTROL_HEALTH_H

#include <jansson.h>
#include <stdbool.h>

enum health_status {
	HEALTH_OK,
	HEALTH_DEGRADED, /* It works, but needs a look. */
	HEALTH_FAILING,  /* Some or all writes through this mount wait or fail. */
};

/* Also adds to the report "health", the verdict's name, and "problems", a sentence for each. */
enum health_status health_assess(json_t *volume);
/* What a removed peer knows of the others is out of date, and is neither judged nor shown. */
bool health_is_removed(const json_t *volume);

#endif

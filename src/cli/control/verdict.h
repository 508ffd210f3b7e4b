/* Whether all is well with a volume, judged from report_volume(). docs/monitoring.md lists the rules. */
#ifndef COPSE_CLI_CONTROL_VERDICT_H
#define COPSE_CLI_CONTROL_VERDICT_H

#include <jansson.h>
#include <stdbool.h>

enum verdict {
	VERDICT_OK,
	VERDICT_DEGRADED, /* It works, but needs a look. */
	VERDICT_FAILING,  /* Some or all writes through this mount wait or fail. */
};

/* Also adds to the report "health", the verdict's name, and "problems", a sentence for each. */
enum verdict verdict_add(json_t *volume);
/* What a removed peer knows of the others is out of date, and is neither judged nor shown. */
bool verdict_is_removed(const json_t *volume);

#endif

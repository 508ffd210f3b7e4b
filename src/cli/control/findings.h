/* The problems that an assessment of health has found, and how bad the worst of them is. */
#ifndef COPSE_CLI_CONTROL_FINDINGS_H
#define COPSE_CLI_CONTROL_FINDINGS_H

#include "cli/common/text.h"

#include <jansson.h>

enum health_status {
	HEALTH_OK,
	HEALTH_DEGRADED, /* The volume works, but needs attention. */
	HEALTH_FAILING,  /* Some or all calls through this mount wait or fail. */
};

static inline enum health_status health_worse(enum health_status a, enum health_status b)
{
	return a == HEALTH_FAILING || b == HEALTH_OK ? a : b;
}

struct health_findings {
	enum health_status worst;
	json_t *problems; /* An array of sentences. */
};

/* The sentence is printed as it is, so any text from a user must be escaped already, as it is in a report. */
void findings_add(struct health_findings *findings, enum health_status health, const char *format, ...)
	PRINTF(3);

#endif

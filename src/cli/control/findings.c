/* Implements the list of problems. */
#include "cli/control/findings.h"

void findings_add(struct health_findings *findings, enum health_status health, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	json_array_append_new(findings->problems, json_vsprintf(format, arguments));
	va_end(arguments);
	findings->worst = health_worse(findings->worst, health);
}

/* Writes a volume's health in Prometheus's text format. docs/monitoring.md lists the metrics. */
#ifndef COPSE_CLI_DAEMON_METRICS_H
#define COPSE_CLI_DAEMON_METRICS_H

#include <jansson.h>

struct evbuffer;

/* `volume` is from report_volume(). This adds the keys of health_assess() to it. */
void metrics_write(struct evbuffer *out, json_t *volume);

#endif

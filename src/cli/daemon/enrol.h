/* From a path to the open store of a member: a known one, a founder's, or a newcomer's. */
#ifndef COPSE_CLI_DAEMON_ENROL_H
#define COPSE_CLI_DAEMON_ENROL_H

#include "cli/daemon/loop.h"
#include "cli/daemon/options.h"
#include "cli/daemon/site.h"

/* Zeroed at first, but for the site and the options. */
struct enrolment {
	const struct site *site;
	struct options *options;

	struct store *store;
	struct identity *identity;
	bool known;      /* The store was a member's before this start. */
	bool disposable; /* This start made the store, and no one else can know its key. */
	struct profile profile;
};

/* Open the store if there is one, recall its options, and check those given against it. Changes nothing. */
bool enrol_check(struct enrolment *enrolment);
/* Unless the store is known, make it, and found or join a volume. */
bool enrol(struct enrolment *enrolment, struct loop *loop, struct world *world);
/* Close the store, and remove it if it is still disposable. False if it could not be made durable. */
bool enrol_close(struct enrolment *enrolment);

#endif

/* The daemon's event loop. Each turn waits for events, then runs the core, the mount, the store and the
 * links, all on one thread. */
#ifndef COPSE_CLI_DAEMON_LOOP_H
#define COPSE_CLI_DAEMON_LOOP_H

#include "copse/fs/fs.h"
#include "copse/net/mesh.h"
#include "copse/store/store.h"

#define STOP_SIGNALS 3 /* SIGTERM, SIGINT and SIGHUP. */

struct loop {
	struct event_base *base;
	bool stop; /* A signal or some part of the daemon has asked it to stop. */

	struct peer *peer;
	struct store *store;
	struct mesh *mesh;
	struct fs *fs; /* NULL while not mounted. */

	struct event *signals[STOP_SIGNALS], *timer, *wake;
	usec due;   /* When some component must run next. */
	usec armed; /* When the timer fires; NEVER once it has. */
	usec next_dial_check;
	usec next_trim, cpu_time_checked, cpu_time_trimmed;
};

/* Set the process up to be a daemon. Until loop_attach(), only `base` and `stop` are of use. */
int loop_open(struct loop *loop);
void loop_close(struct loop *loop);

void loop_attach(struct loop *loop, struct peer *peer, struct store *store, struct mesh *mesh);
void loop_detach(struct loop *loop);
/* Keep the next turn from sleeping. Use this after calling a component between turns. */
void loop_skip_sleep(struct loop *loop);
/* Run one turn, which sleeps for a fraction of a second at most. */
void loop_run_once(struct loop *loop);

/* A call into the core that its owner waits for, by running the loop until `finished` is set. */
struct blocking_call {
	struct call call;
	bool finished;
	int result;
};

struct blocking_call blocking_call_new(usec timeout);

#endif

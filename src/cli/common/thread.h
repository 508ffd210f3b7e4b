/* Starts the daemon's own threads. */
#ifndef COPSE_CLI_COMMON_THREAD_H
#define COPSE_CLI_COMMON_THREAD_H

#include <pthread.h>

/* Start a thread that leaves all signals to the event loop. `name` has at most 15 bytes. */
int thread_start(pthread_t *thread, const char *name, void *(*run)(void *argument), void *argument);

#endif

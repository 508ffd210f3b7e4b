/* A store in a scratch directory, driven as the daemon's loop would, on a clock that the test moves. */
#ifndef COPSE_TESTS_STORE_FIXTURE_H
#define COPSE_TESTS_STORE_FIXTURE_H

#include "copse/store/store.h"

#include <limits.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

struct fixture {
	char scratch[64];
	char path[128]; /* The store's path. */
	struct store *store;
	struct disk *disk;
	usec now;
	char error[STORE_ERROR_MAX];
};

int fixture_setup(void **state);           /* Leaves a new store open. */
int fixture_setup_in_memory(void **state); /* The same in memory, where a flush costs nothing. */
int fixture_teardown(void **state);
#define STORE_TEST(name) cmocka_unit_test_setup_teardown(name, fixture_setup, fixture_teardown)

int fixture_try_open(struct fixture *fixture, bool create);
void fixture_open(struct fixture *fixture);
void fixture_close(struct fixture *fixture);
void fixture_reopen(struct fixture *fixture);
/* Run `work` on the closed store in a child, which opens it and dies without closing it. */
void fixture_crash_after(struct fixture *fixture, void (*work)(struct fixture *fixture));

void fixture_turn(struct fixture *fixture, usec elapsed);
/* Sleep until the store wakes its owner; a store that never does fails the test. */
void fixture_await_wake(struct fixture *fixture);
/* Read a blob, waiting for it if it is cold. */
int fixture_read(struct fixture *fixture, const struct blob *blob, uint8_t *out);

void fixture_put(struct fixture *fixture, const char *key, const char *value);
bool fixture_contains(struct fixture *fixture, const char *key, const char *value);

/* A path in the store, valid until the next call. */
const char *fixture_file(struct fixture *fixture, const char *name);
const char *fixture_segment(struct fixture *fixture, uint32_t id);
/* Run a shell command in the scratch directory, where the store is "store", and tell if it succeeded. */
bool fixture_shell(struct fixture *fixture, const char *command);
void flip_byte(const char *path, uint64_t offset);

uint64_t random_below(uint64_t *random_state, uint64_t bound);
void fill(uint8_t *bytes, size_t size, uint64_t seed);

#endif

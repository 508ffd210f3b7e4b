/* Helpers for scenarios: tests that run a simulated volume step by step in virtual time. Files are named by
 * their paths. */
#ifndef COPSE_TESTS_SCENARIO_H
#define COPSE_TESTS_SCENARIO_H

#include "sim/cluster.h"
#include "sim/future.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define DEFAULT_POLICY ((struct policy){.shadows = 2})

/* Make a settled volume, of mirrors unless a role is given, and return the first of its nodes. scenario_end()
 * frees it. */
struct node *scenario_begin(void **state, size_t peers, struct policy policy);
struct node *scenario_begin_as(void **state, size_t peers, struct policy policy, enum role role);
struct node *scenario_begin_at(void **state, size_t peers, uint32_t level);
int scenario_end(void **state);
#define SCENARIO(test) cmocka_unit_test_teardown(test, scenario_end)

/* Have a new peer join, and wait until it has settled. */
struct node *add_peer(struct node *through, enum role role);
void run_for(struct node *any, usec time);
int await_scope(struct node *node, enum wait_scope scope);
/* Wait until every live mirror has all that was written. */
void await_replication(struct node *node);
void stop_cleanly(struct node *node);

/* Give the node's disk the least margin that the real store has, and room for so much more content. */
void give_room(struct node *node, uint64_t bytes);
struct member_status member_at(struct node *node, const struct node *other);
struct health health_at(struct node *node);
bool is_keeper(struct node *node, const char *path, const struct node *other);

/* The name "f" and the number. It is valid until the next call. */
const char *numbered(int number);
/* Returns 0 if there is no such file. An edge asks its host for the names that it lacks. */
file_id id_of(struct node *node, const char *path);
int try_change(struct node *node, struct change change);
int try_make(struct node *node, const char *path, uint32_t mode);
int try_append(struct node *node, const char *path, const char *text);
int try_sync(struct node *node, const char *path);
int try_rename(struct node *node, const char *from, const char *to);
int try_unlink(struct node *node, const char *path);
int try_policy(struct node *node, const char *path, const char *name, const char *value);

/* These assert success. */
void make_directory(struct node *node, const char *path);
void make_file(struct node *node, const char *path, const char *text);
void append(struct node *node, const char *path, const char *text);
void append_and_sync(struct node *node, const char *path, const char *text);
void fill(struct node *node, const char *path, uint64_t offset, size_t size);
/* Make a file of this size, and sync it. Returns the first error. */
int try_save(struct node *node, const char *path, size_t size);

/* The text that the node holds, or "(none)" if it cannot be read. It is valid until the next call. */
const char *read_text(struct node *node, const char *path);
int try_fetch(struct node *node, const char *path, uint64_t offset, size_t size);
/* Fetch the start of a file, and then read it as read_text() does. */
const char *fetch_text(struct node *node, const char *path);
/* The names in the order of their creation, with spaces between, or "(unknown)" if they cannot be fetched.
 * The text is valid until the next call. */
const char *list_names(struct node *node, const char *path);
struct inode inode_at(struct node *node, const char *path);
struct file_status status_at(struct node *node, const char *path);
uint64_t bytes_sent(const struct cluster *cluster);

#endif

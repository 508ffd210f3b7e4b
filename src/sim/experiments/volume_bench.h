/* What the experiments on the whole product share: a simulated volume with edges, and the calls of its users.
 * Each function ends the program if the volume cannot do as it is asked. */
#ifndef SIM_EXPERIMENTS_VOLUME_BENCH_H
#define SIM_EXPERIMENTS_VOLUME_BENCH_H

#include "sim/cluster.h"
#include "sim/harness/experiment_run.h"
#include "sim/table.h"

#define FLEET_MIRRORS 9 /* Five vote, and four do not. */

/* What one peer sends in a second. */
struct traffic_rates {
	double messages, bytes, most_messages, most_bytes;
};

void bench_require(bool condition, const char *what);
/* Found a volume of mirrors, with room for more peers, and let it settle. */
struct cluster *bench_found(const struct experiment_run *run, uint32_t mirrors, uint32_t edges);
/* Admit edges, start them a millisecond apart, and wait until each has a host. */
void bench_add_edges(struct cluster *cluster, uint32_t count);
void bench_settle(struct node *node);

file_id bench_change(struct node *node, struct change change);
file_id bench_create(struct node *node, file_id directory, const char *name, uint32_t mode);
void bench_write(struct node *node, file_id file, uint64_t offset, struct slice bytes);
void bench_sync(struct node *node, file_id file);
/* 0 if the node lacks the file. */
uint64_t bench_version(const struct node *node, file_id file);
bool bench_holds(const struct node *node, file_id file, uint64_t offset, uint64_t size);

/* A program that looks a file up in the top directory, and reads it from its start to its end. */
struct bench_reader {
	struct node *node;
	file_id file;
	char name[16];
	/* May be NULL. The reader may be freed or used again in it. */
	void (*done)(struct bench_reader *reader);

	struct call call;
	uint64_t offset;
	bool fetched; /* It had to wait for some of the content. */
	usec ended;   /* 0 until then. */
};

/* Fill in the first four fields, and zero the rest. */
void bench_read(struct bench_reader *reader);

void bench_reset_traffic(struct cluster *cluster);
/* Of the running nodes, since the reset. */
struct traffic_rates bench_traffic(const struct cluster *cluster, usec time);
uint64_t bench_sent_by_mirrors(const struct cluster *cluster);

#endif

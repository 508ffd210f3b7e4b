/* Queries that a host cannot answer at once. An edge that is a host asks its own host for what it lacks, and
 * a member reads or fetches the content whose checksums are wanted. A query that waits too long is dropped,
 * since the subscriber repeats it. */
#ifndef CORE_HOSTING_ANSWERS_H
#define CORE_HOSTING_ANSWERS_H

#include "core/hosting/hosting.h"

/* Answer the query now, or as soon as that is possible. */
void answers_begin(struct hosting *hosting, struct subscriber *subscriber, const struct edge_query *query);
void answers_run(struct hosting *hosting);

#endif

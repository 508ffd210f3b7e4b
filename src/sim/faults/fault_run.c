/* Keeps track of the nodes that faults have touched, and reports the failure of a run. */
#include "sim/faults/fault_run.h"

#include "core/peer/peer_state.h"
#include "core/raft/consensus.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

struct node *fault_run_any_node(struct fault_run *run)
{
	struct node *node;

	do
		node = &run->cluster->nodes[random_below(run->random, run->cluster->count)];
	while (run->node_states[node->index].gone);
	return node;
}

void fault_run_note_fault(struct fault_run *run, const struct node *node, usec until)
{
	struct node_state *state = &run->node_states[node->index];

	state->last_fault = GREATER(state->last_fault, until);
	run->coverage->faults++;
}

void fault_run_lose_node(struct fault_run *run, struct node *node)
{
	fault_run_note_fault(run, node, NEVER);
	run->node_states[node->index].gone = true;
	if (node->peer)
		node_crash(node, true);
}

bool fault_run_may_keep(const struct node *node)
{
	return (node->profile.role == ROLE_MIRROR || node->profile.role == ROLE_PARTIAL) && !node->read_only;
}

uint32_t fault_run_count_keepers(const struct fault_run *run)
{
	uint32_t count = 0;

	for (size_t i = 0; i < run->cluster->count; i++)
		count += !run->node_states[i].gone && fault_run_may_keep(&run->cluster->nodes[i]);
	return count;
}

static void print_node(const struct node *node)
{
	const struct peer *peer = node->peer;
	const struct member *member = view_member(peer->env.view, node->id);

	printf("%s: role %u, host %u, view %llu, state %u, session %llu, voter %d, leased %d, leads %d, "
	       "catch-up stage %d, condition %u, draining %d, ailment %u\n",
	       node->profile.name, node->profile.role, subscription_host(&peer->subscription),
	       (unsigned long long)peer->env.view->index, member->state,
	       (unsigned long long)peer_session(peer), member->voter, lease_valid(&peer->leases),
	       consensus_leads(peer->council.consensus), peer->catchup.stage, member->condition,
	       member->draining,
	       ((const struct fault_run *)node->cluster->user)->node_states[node->index].ailment);
	EACH_LIVE_STREAM (&peer->streams, stream) {
		struct stamp applied = {stream->id, stream->applied},
			     received = {stream->id, stream_received(stream)},
			     stable = {stream->id, stream->stable};

		printf("    applied " STAMP_FORMAT ", received " STAMP_FORMAT ", stable " STAMP_FORMAT
		       ", epoch %u, root %u, %u shadows, %u learners, parent %u, %u children, whole %d, "
		       "filled %d\n",
		       STAMP_PARTS(applied), STAMP_PARTS(received), STAMP_PARTS(stable), stream->epoch,
		       stream->config->root, stream->config->shadow_count, stream->config->learner_count,
		       stream->tree.parent, stream->tree.child_count, stream->whole,
		       stream_has_all_content(stream));
	}
}

void fault_run_fail(const struct fault_run *run, const char *format, ...)
{
	va_list arguments;

	for (size_t i = 0; i < run->cluster->count && run->cluster->verbose; i++)
		if (run->cluster->nodes[i].peer)
			print_node(&run->cluster->nodes[i]);
	printf("seed %llu, at %.6f s: ", (unsigned long long)run->seed,
	       (double)run->cluster->clock.now / SECONDS(1));
	va_start(arguments, format);
	vprintf(format, arguments);
	va_end(arguments);
	putchar('\n');
	(void)fflush(stdout);
	_exit(EXIT_FAILURE);
}

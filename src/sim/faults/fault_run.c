/* Reports the failure of a fault run. */
#include "sim/faults/fault_run.h"

#include "core/peer/peer_state.h"
#include "core/raft/consensus.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static void print_node(const struct node *node)
{
	const struct peer *peer = node->peer;
	const struct member *member = view_member(peer->env.view, node->id);

	printf("%s: role %u, host %u, view %llu, state %u, session %u, voter %d, leased %d, leads %d, "
	       "catch-up stage %d\n",
	       node->profile.name, node->profile.role, subscription_host(&peer->subscription),
	       (unsigned long long)peer->env.view->index, member->state, peer_session(peer), member->voter,
	       lease_valid(&peer->leases), consensus_leads(peer->council.consensus), peer->catchup.stage);
	EACH_STREAM (&peer->streams, stream) {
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

/* Tests of what a volume of many peers costs in messages. */
#include "core/proto/message.h"
#include "scenario.h"

#include <string.h>

#define PEERS 30
#define PAIRS (PEERS * (PEERS - 1)) /* Each pair counts once in each direction. */

static uint64_t delivered[MESSAGE_KINDS];

static struct buffer *count(struct cluster *cluster, struct buffer *bytes)
{
	struct message message;

	(void)cluster;
	assert_true(message_decode(buffer_slice(bytes), &message));
	delivered[message.kind]++;
	return bytes;
}

static void begin_count(struct node *any)
{
	memset(delivered, 0, sizeof(delivered));
	any->cluster->intercept = count;
}

static void a_crowd_falls_quiet_and_its_trees_stay_still(void **state)
{
	struct node *a = scenario_begin(state, PEERS, DEFAULT_POLICY);

	run_for(a, SECONDS(60)); /* The streams that have no files are retired meanwhile. */
	begin_count(a);
	run_for(a, SECONDS(10));
	for (enum message_kind kind = 0; kind < MESSAGE_KINDS; kind++)
		if (kind != MESSAGE_HEARTBEAT && kind != MESSAGE_RAFT)
			assert_int_equal(delivered[kind], 0);
	/* Each peer sends 5 a second to about 6 neighbours, and 1 to each voter, however many peers there
	 * are. */
	assert_in_range(delivered[MESSAGE_HEARTBEAT], 10 * PEERS, 10 * 40 * PEERS);
}

static void a_newcomer_does_not_make_all_pairs_send_fast_heartbeats(void **state)
{
	struct node *a = scenario_begin(state, PEERS - 1, DEFAULT_POLICY);

	run_for(a, SECONDS(5));
	begin_count(a);
	add_peer(a, ROLE_MIRROR);
	run_for(a, SECONDS(2));
	assert_in_range(delivered[MESSAGE_HEARTBEAT], PAIRS, 12 * PAIRS);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(a_crowd_falls_quiet_and_its_trees_stay_still),
		SCENARIO(a_newcomer_does_not_make_all_pairs_send_fast_heartbeats),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

/* The table of roles says what docs/roles.md says. */
#include "copse/core/model/role.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

static void only_mirrors_and_partial_peers_can_be_roots(void **state)
{
	(void)state;
	for (uint32_t role = 0; role < ROLES; role++)
		assert_int_equal(role_capabilities(role)->in_trees,
				 role == ROLE_MIRROR || role == ROLE_PARTIAL);
}

static void only_an_edge_needs_no_open_port_and_has_no_vote(void **state)
{
	(void)state;
	for (uint32_t role = 0; role < ROLES; role++) {
		assert_int_equal(role_capabilities(role)->listens, role != ROLE_EDGE);
		assert_int_equal(role_capabilities(role)->may_vote, role != ROLE_EDGE);
	}
}

/* The core relies on these, so a new role must keep to them too. */
static void the_capabilities_of_each_role_fit_together(void **state)
{
	(void)state;
	for (uint32_t role = 0; role < ROLES; role++) {
		const struct capabilities *can = role_capabilities(role);

		assert_non_null(can->name);
		assert_int_equal(can->in_trees + can->needs_host, can->has_files);
		assert_int_equal(can->holds_everything + can->has_cache, can->has_files);
		assert_int_equal(can->learns_streams, can->in_trees && !can->holds_everything);
		assert_true(can->listens || !(can->may_vote || can->in_trees));
		assert_true(can->gossips || !can->in_trees);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(only_mirrors_and_partial_peers_can_be_roots),
		cmocka_unit_test(only_an_edge_needs_no_open_port_and_has_no_vote),
		cmocka_unit_test(the_capabilities_of_each_role_fit_together),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

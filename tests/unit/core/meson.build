core_tests = include_directories('.')
scenario = static_library('scenario', 'scenario.c', dependencies: [sim, cmocka])
message_queue = static_library('message_queue', 'fleet/message_queue.c', dependencies: [sim, cmocka])

foreach path : [
  'cache/test_partials.c',
  'cluster/test_crowd.c',
  'cluster/test_gossip.c',
  'cluster/test_levels.c',
  'cluster/test_maintenance.c',
  'cluster/test_min_copies.c',
  'edge/test_edges.c',
  'ephemeral/test_ephemeral.c',
  'fleet/test_census.c',
  'fleet/test_fleet.c',
  'fleet/test_maintainer.c',
  'fleet/test_ring.c',
  'fleet/test_walk.c',
  'gc/test_defragment.c',
  'model/test_roles.c',
  'peer/test_large.c',
  'peer/test_power_loss.c',
  'peer/test_unwell.c',
  'proto/test_garbling.c',
  'raft/test_raft.c',
  'scrub/test_differences.c',
  'stream/test_failover.c',
  'stream/test_flow.c',
  'stream/test_replication.c',
  'util/test_queueing_model.c',
  'util/test_eviction_queue.c',
  'write/test_locks.c',
  'write/test_placement.c',
  'write/test_roots.c',
]
  name = path.replace('/test_', '-').split('.')[0]
  test('core-' + name,
    executable('test_' + name, path, include_directories: core_tests, link_with: [scenario, message_queue],
      dependencies: [sim, cmocka]),
    timeout: 900)
endforeach

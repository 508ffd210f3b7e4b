sim_sources = files(
  'clock.c',
  'cluster.c',
  'faults/faults.c',
  'faults/ledger.c',
  'faults/level_watch.c',
  'faults/model.c',
  'faults/nemesis.c',
  'faults/reader.c',
  'faults/upgrade.c',
  'faults/verdict.c',
  'faults/watch.c',
  'faults/workload.c',
  'network.c',
  'node.c',
  'sim_disk.c',
  'table.c',
)
sim = declare_dependency(
  link_with: static_library('sim', sim_sources, dependencies: [core, xxhash]),
  dependencies: [core, xxhash])

subdir('experiments')

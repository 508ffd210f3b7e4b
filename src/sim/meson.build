sim_sources = files(
  'clock.c',
  'cluster.c',
  'faults.c',
  'ledger.c',
  'level_watch.c',
  'model.c',
  'nemesis.c',
  'network.c',
  'node.c',
  'platter.c',
  'reader.c',
  'table.c',
  'upgrade.c',
  'verdict.c',
  'watch.c',
  'workload.c',
)
sim = declare_dependency(
  link_with: static_library('sim', sim_sources, dependencies: [core, xxhash]),
  dependencies: [core, xxhash])

subdir('experiments')

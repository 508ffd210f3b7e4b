sim_sources = files(
  'clock.c',
  'cluster.c',
  'faults/ailments.c',
  'faults/coverage.c',
  'faults/fault_run.c',
  'faults/faults.c',
  'faults/final_checks.c',
  'faults/invariants.c',
  'faults/lasting.c',
  'faults/level_invariants.c',
  'faults/model.c',
  'faults/nemesis.c',
  'faults/operator.c',
  'faults/ordered_records.c',
  'faults/reader.c',
  'faults/releases.c',
  'faults/workload.c',
  'future.c',
  'network.c',
  'node.c',
  'random.c',
  'sim_disk.c',
  'table.c',
)
sim = declare_dependency(
  link_with: static_library('sim', sim_sources, dependencies: [core, xxhash]),
  dependencies: [core, xxhash])

subdir('harness')
subdir('experiments')

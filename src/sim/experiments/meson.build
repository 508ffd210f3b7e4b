experiment_sources = files(
  'exp_contest.c',
  'exp_degrees.c',
  'exp_density.c',
  'exp_fleet.c',
  'exp_gossip.c',
  'exp_maintainers.c',
  'exp_paths.c',
  'exp_trees.c',
  'exp_volume.c',
  'exp_window.c',
  'experiments.c',
  'path_workload.c',
  'rival_gossip.c',
  'rival_rings.c',
  'rival_scope.c',
  'sharing.c',
  'volume_bench.c',
)
experiments = declare_dependency(
  link_with: static_library('experiments', experiment_sources, harness_sources, dependencies: sim),
  dependencies: sim)

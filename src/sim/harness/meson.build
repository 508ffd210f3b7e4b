harness_sources = files(
  'chord.c',
  'distributions.c',
  'experiment_run.c',
  'gossip_harness.c',
  'net_model.c',
  'peer_map.c',
  'push_pull.c',
  'random_graph.c',
  'timeline.c',
  'tree_harness.c',
)

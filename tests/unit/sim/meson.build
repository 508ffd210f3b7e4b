# The sanitizers slow a fault run more than tenfold, so their build gets a sample of the seeds.
sanitized = get_option('b_sanitize') != 'none'

test('sim-faults', copse_sim, timeout: 900, priority: 1,
  args: ['faults'] + (sanitized ? ['--runs', '20'] : ['--runs', '250', '--covering']))

# Each of these has failed once. The protocol has changed since, and with it what a seed does, so each
# cause that can be set up by hand also has a scenario of its own in tests/unit/core.
foreach seed : sanitized ? [] : ['143', '262', '599', '996', '1364', '2410', '2460', '4013', '4475',
  '822', '2457', '4653', '2833', '2984', '3273', '3987', '4312', '5227', '5387', '5659', '5800', '6636', '6668', '6806', '7308',
  '9839', '1131', '5471', '2493', '3167', '3887', '5035', '7043', '8146', '1029', '7382', '279', '3302', '7252', '9960',
  '400', '545', '820', '840', '618', '15422', '16128', '17569', '17750', '5115', '6958']
  test('sim-seed-' + seed, copse_sim, args: ['faults', '--seed', seed], timeout: 300)
endforeach

# Each experiment on few peers. It fails if one of its claims does.
experiment_names = [
  'trees',
  'tree-shapes',
  'tree-churn',
  'window',
  'window-churn',
  'migration',
  'degrees',
  'gossip',
  'paths',
  'eviction',
  'maintainers',
  'contest',
  'volume',
  'many-maintainers',
  'fleet',
  'runners',
]
foreach name : experiment_names
  test('experiment-' + name, copse_sim, args: ['experiment', name, '--small'], timeout: 300)
endforeach

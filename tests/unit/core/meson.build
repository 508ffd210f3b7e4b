story = static_library('story', 'story.c', dependencies: [sim, cmocka])

foreach name : ['crowd', 'edges', 'failover', 'flow', 'garbling', 'gather', 'large', 'levels', 'locks', 'maintenance',
  'partials', 'presence', 'replication', 'roots']
  test('core-' + name,
    executable('test_' + name, 'test_@0@.c'.format(name),
      link_with: story, include_directories: '../../../src/core', dependencies: [sim, cmocka]),
    timeout: 900)
endforeach

# The modules that stand alone.
post = static_library('post', 'post.c', dependencies: [sim, cmocka])

foreach name : ['census', 'gossip', 'maintainer', 'queueing', 'ring', 'shelf', 'walk']
  test('core-' + name,
    executable('test_' + name, 'test_@0@.c'.format(name), link_with: post, dependencies: [sim, cmocka]),
    timeout: 300)
endforeach

test('core-raft',
  executable('test_raft', 'test_raft.c', include_directories: '../../../src/core', dependencies: [sim, cmocka]),
  timeout: 300)

# The sanitizers slow a fault run more than tenfold, so their build gets a sample of the seeds.
sanitized = get_option('b_sanitize') != 'none'

foreach first : ['1', '126']
  test('sim-faults-from-' + first, copse_sim, timeout: 900,
    args: ['faults', '--seed', first, '--runs', sanitized ? '10' : '125'])
endforeach

# Each of these has failed once. The protocol has changed since, and with it what a seed does, so each
# cause also has a story of its own above.
foreach seed : sanitized ? [] : ['143', '262', '599', '996', '1364', '2410', '2460', '4013', '4475',
  '822', '2457', '4653', '2833', '2984', '3273', '3987', '4312', '5227', '5387', '5659', '5800', '6636', '6668', '6806', '7308',
  '9839', '1131', '5471']
  test('sim-seed-' + seed, copse_sim, args: ['faults', '--seed', seed], timeout: 300)
endforeach

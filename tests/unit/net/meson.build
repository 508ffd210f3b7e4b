foreach name : ['address', 'channel', 'compression', 'frame', 'handshake', 'mesh', 'prober', 'token']
  stand_in = name in ['mesh', 'prober'] ? ['members_only.c'] : []
  test('net-' + name,
    executable('test_' + name, 'test_@0@.c'.format(name), stand_in, dependencies: [net, cmocka]),
    timeout: 120)
endforeach

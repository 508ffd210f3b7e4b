foreach name : ['address', 'channel', 'compression', 'frame', 'handshake', 'mesh', 'prober', 'token']
  test('net-' + name,
    executable('test_' + name, 'test_@0@.c'.format(name), dependencies: [net, cmocka]),
    timeout: 120)
endforeach

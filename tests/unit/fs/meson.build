foreach name : ['acl', 'handles', 'holders', 'overwrites', 'ranges', 'sizes', 'status_json', 'tempo']
  test('fs-' + name,
    executable('test_' + name, 'test_@0@.c'.format(name), c_args: fuse_version, dependencies: [fs, cmocka]))
endforeach

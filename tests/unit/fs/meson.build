foreach name : ['acl', 'busy_poll', 'handles', 'lock_holders', 'overwrites', 'possible_sizes', 'ranges',
                'status_json', 'unsynced_directories']
  test('fs-' + name,
    executable('test_' + name, 'test_@0@.c'.format(name), c_args: fuse_version, dependencies: [fs, cmocka]))
endforeach

store_fixture = static_library('store-fixture', 'fixture.c', dependencies: [store, cmocka])

foreach name : ['blobs', 'cells', 'damage', 'environment', 'opening', 'rescue']
  test('store-' + name,
    executable('test_' + name, 'test_@0@.c'.format(name), link_with: store_fixture, dependencies: [store, cmocka]),
    timeout: 120)
endforeach

test('store-crashes',
  executable('test_crashes', 'test_crashes.c', 'device.c',
    link_with: store_fixture,
    link_args: ['-Wl,--wrap=fdatasync', '-Wl,--wrap=fsync'],
    dependencies: [store, cmocka]),
  timeout: 120)

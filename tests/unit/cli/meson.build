foreach path : ['common/test_log_file.c', 'common/test_parsers.c', 'control/test_health.c', 'daemon/test_limits.c',
                'daemon/test_options.c', 'daemon/test_refill.c']
  name = path.replace('/test_', '-').split('.')[0]
  test('cli-' + name, executable('test_' + name, path, dependencies: [cli, cmocka]))
endforeach

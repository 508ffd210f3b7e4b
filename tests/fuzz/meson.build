# Every build replays each target's corpus. With -fsanitize=fuzzer-no-link, as tests/fuzz/run sets it up, the
# same targets can be linked with libFuzzer.
fuzzing = '-fsanitize=fuzzer-no-link' in get_option('c_args')

no_mount = []
foreach name : ['fs_watch', 'fs_unwatch', 'fs_barrier_set', 'fs_barrier_cancel']
  no_mount += '-Wl,--wrap=' + name
endforeach

fuzz_targets = {
  'control': [cli, sim, declare_dependency(link_args: no_mount)],
  'frames': [net],
  'messages': [sim],
  'options': [cli],
  'records': [store],
  'tokens': [net],
  'values': [cli],
}

foreach name, needs : fuzz_targets
  source = 'fuzz_@0@.c'.format(name)
  if fuzzing
    executable('fuzz_' + name, source, dependencies: needs, link_args: '-fsanitize=fuzzer')
  else
    test('fuzz-' + name, executable('replay_' + name, source, 'replay.c', dependencies: needs),
      args: files('corpus' / name + '.hex'), timeout: 300)
  endif
endforeach

# Stand-ins for later releases, which speak these versions of the protocol.
foreach span : [[1, 3], [3, 3]]
  executable('copse-speaking-@0@-to-@1@'.format(span[0], span[1]), '../../src/cli/main.c', '../../src/net/handshake.c',
    c_args: ['-DPROTOCOL_OLDEST=@0@'.format(span[0]), '-DPROTOCOL_NEWEST=@0@'.format(span[1])],
    dependencies: cli)
endforeach

shared_module('skew', 'skew.c', override_options: ['b_sanitize=none'])

net_sources = files(
  'acceptor.c',
  'address.c',
  'channel.c',
  'compression.c',
  'frame.c',
  'handshake.c',
  'identity.c',
  'join.c',
  'mesh.c',
  'prober.c',
  'resolver.c',
  'token.c',
)
net_needs = [core, libevent, openssl, threads, zstd]
net = declare_dependency(
  link_with: static_library('net', net_sources, dependencies: net_needs),
  dependencies: net_needs)

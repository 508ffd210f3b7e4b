project('copse', 'c',
  version: '0.2.0',
  meson_version: '>=1.0.0',
  default_options: ['c_std=c11', 'warning_level=2', 'buildtype=debugoptimized'])

add_project_arguments(
  '-D_GNU_SOURCE', '-D_FILE_OFFSET_BITS=64', '-DCOPSE_VERSION="@0@"'.format(meson.project_version()),
  '-Wshadow', '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wvla',
  language: 'c')

# Optimizing across files saves a tenth of the daemon's time. Only its own link does it, or the tests would take minutes.
whole_program = []
if meson.get_compiler('c').get_id() == 'gcc' and get_option('b_sanitize') == 'none' and not get_option('b_lto')
  add_project_arguments('-flto', '-ffat-lto-objects', language: 'c')
  add_project_link_arguments('-fno-lto', language: 'c')
  whole_program = ['-flto', '-flto=auto'] # Only the first undoes -fno-lto.
endif

# include/ has the headers that one component offers to another. All others lie beside their source.
headers = include_directories('include', 'src')

bsd = dependency('libbsd')
fuse = dependency('fuse3', version: '>=3.14')
jansson = dependency('jansson')
libevent = dependency('libevent')
lmdb = dependency('lmdb')
maths = meson.get_compiler('c').find_library('m', required: false)
openssl = dependency('openssl', version: '>=3.0')
raft = dependency('raft')
threads = dependency('threads')
xxhash = dependency('libxxhash')
zstd = dependency('libzstd')
cmocka = dependency('cmocka', required: false, disabler: true)

if raft.version().version_compare('>=0.22')
  raft_adapter = 'raft_adapter_0_22.c'
elif raft.version().startswith('0.15.')
  raft_adapter = 'raft_adapter_0_15.c'
else
  error('Copse needs libraft 0.15 or cowsql/raft 0.22, and this is version ' + raft.version())
endif

subdir('src/core')
subdir('src/store')
subdir('src/net')
subdir('src/fs')
subdir('src/cli')

executable('copse', 'src/cli/main.c', dependencies: cli, link_args: whole_program, install: true)
subdir('mount-helpers')
subdir('completions')
subdir('man')
install_data('README.md', install_dir: get_option('datadir') / 'doc/copse')
install_subdir('docs', install_dir: get_option('datadir') / 'doc/copse')

if get_option('tests')
  subdir('src/sim')
  copse_sim = executable('copse-sim', 'src/sim/main.c', dependencies: experiments)
  subdir('tests/unit')
  subdir('tests/fuzz')
  subdir('tests/mounts')
endif

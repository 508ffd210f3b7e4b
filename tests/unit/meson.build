# A timeout is there to end a hang, and must spare a busy machine. The sanitizers slow a test up to twentyfold.
add_test_setup('patient', is_default: true, timeout_multiplier: get_option('b_sanitize') == 'none' ? 3 : 6)

subdir('core')
subdir('store')
subdir('net')
subdir('cli')
subdir('fs')
subdir('sim')
subdir('scripts')

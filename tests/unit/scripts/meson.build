test('scripts-check-structure', find_program('python3'), args: files('test_check_structure.py'), timeout: 120)

"""System calls and flags that Python does not offer, and the kernel's version."""

import contextlib
import ctypes
import mmap
import os
import re

PAGE = mmap.PAGESIZE
KERNEL = tuple(map(int, re.match(r"(\d+)\.(\d+)", os.uname().release).groups()))
RWF_NOAPPEND = 0x20
PUNCH_HOLE, ZERO_RANGE = 0x03, 0x10  # Modes of fallocate. The first includes KEEP_SIZE.
LIBC = ctypes.CDLL(None, use_errno=True)
LIBC.mmap.restype = ctypes.c_void_p


@contextlib.contextmanager
def opened(path, flags):
    fd = os.open(path, flags, 0o644)
    try:
        yield fd
    finally:
        os.close(fd)


def fallocate(fd, mode, offset, length):
    if LIBC.fallocate64(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)) < 0:
        raise OSError(ctypes.get_errno(), "fallocate")

"""Seeded reads and writes of one file, in each way that the kernel has, must agree with a plain model.

The descriptors and maps stay open, so that the kernel keeps dirty pages and old sizes.
COPSE_OPERATIONS sets how many operations there are, and COPSE_SEED the seed.
"""

import collections
import contextlib
import ctypes
import errno
import fcntl
import functools
import mmap
import os
import random
import threading

import pytest

from files import write_synced
from kernel import KERNEL, LIBC, PAGE, PUNCH_HOLE, RWF_NOAPPEND, ZERO_RANGE, fallocate, opened
from shell import together

OPERATIONS = int(os.environ.get("COPSE_OPERATIONS", 5000))
SEED = int(os.environ.get("COPSE_SEED", 1))
OFFSET_MAX, SIZE_MAX, MAP_SIZE = 40 * PAGE, 5 * PAGE, 256 * PAGE
MS_SYNC = 4

READERS = os.O_RDONLY, os.O_RDWR, os.O_RDWR | os.O_APPEND, os.O_RDWR | os.O_DIRECT
WRITERS = os.O_WRONLY, os.O_RDWR, os.O_RDWR | os.O_DIRECT
APPENDERS = os.O_WRONLY | os.O_APPEND, os.O_RDWR | os.O_APPEND

# What one operation may use. The first three are flags of open(2).
Draw = collections.namedtuple("Draw", "reader writer appender offset size target")


def same(got, expected):
    if got != expected:
        at = next((i for i, (x, y) in enumerate(zip(got, expected)) if x != y), "the end")
        raise AssertionError(f"{len(got)} bytes where {len(expected)} are expected, which differ at {at}")


class Host:
    """The operations on one peer. Each changes the model as it should change the file, or compares the two."""

    def __init__(self, peer, model, dice, stack):
        self.path, self.model, self.dice = peer / "f", model, dice
        self.fds = {flags: stack.enter_context(opened(self.path, flags)) for flags in {*READERS, *WRITERS, *APPENDERS}}
        self.other = stack.enter_context(opened(peer / peer.name, os.O_RDWR | os.O_CREAT))
        self.source, self.sink = os.pipe()
        stack.callback(os.close, self.source)
        stack.callback(os.close, self.sink)
        self.map = LIBC.mmap(None, ctypes.c_size_t(MAP_SIZE), mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED,
                             self.fds[os.O_RDWR], ctypes.c_long(0))
        stack.callback(LIBC.munmap, *self.mapped(0, MAP_SIZE))

    def mapped(self, offset, size):
        """As arguments of a system call, which gives EFAULT in place of SIGBUS."""
        return ctypes.c_void_p(self.map + offset), ctypes.c_size_t(size)

    def begin_turn(self, read_ahead):
        """Read-ahead can leave a size too large, as docs/caching.md says, so such a turn begins with a stat."""
        fcntl.flock(self.fds[os.O_RDONLY], fcntl.LOCK_EX)
        assert LIBC.madvise(*self.mapped(0, MAP_SIZE), mmap.MADV_NORMAL if read_ahead else mmap.MADV_RANDOM) == 0
        for fd in self.fds.values():
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_NORMAL if read_ahead else os.POSIX_FADV_RANDOM)
        if read_ahead:
            os.fstat(self.fds[os.O_RDONLY])

    def end_turn(self):
        self.msync(None)
        fcntl.flock(self.fds[os.O_RDONLY], fcntl.LOCK_UN)

    def expected(self, draw):
        return bytes(self.model[draw.offset:draw.offset + draw.size])

    def extend(self, size):
        self.model.extend(bytes(max(size - len(self.model), 0)))

    def put(self, offset, data):
        if data:
            self.extend(offset)
            self.model[offset:offset + len(data)] = data
        return data

    def fresh(self, offset, size):
        """New bytes, which the model has at this offset from now on."""
        return self.put(offset, self.dice.randbytes(size))

    def piped(self, send, size):
        """What repeated calls of `send(done, left)` put into the pipe."""
        got = b""
        while len(got) < size and (count := send(len(got), size - len(got))) > 0:
            got += os.read(self.source, count)
        return got

    def write(self, draw):
        assert os.pwrite(self.fds[draw.writer], self.fresh(draw.offset, draw.size), draw.offset) == draw.size

    def store(self, draw):
        size = os.write(self.sink, self.fresh(draw.offset, len(self.expected(draw))))
        assert LIBC.read(self.source, *self.mapped(draw.offset, size)) == size

    def splice(self, draw):
        os.write(self.sink, self.fresh(draw.offset, draw.size))
        assert os.splice(self.source, self.fds[draw.writer], draw.size, None, draw.offset) == draw.size

    def append(self, draw):
        assert os.write(self.fds[draw.appender], self.fresh(len(self.model), draw.size)) == draw.size

    def rwf_append(self, draw):
        if draw.writer == os.O_RDWR:
            self.stat(draw)  # Or a map may briefly show the bytes at an old end.
        assert os.pwritev(self.fds[draw.writer], [self.fresh(len(self.model), draw.size)], 0, os.RWF_APPEND)

    def set_append(self, draw):
        self.stat(draw)
        fcntl.fcntl(self.fds[draw.writer], fcntl.F_SETFL, draw.writer | os.O_APPEND)
        assert os.write(self.fds[draw.writer], self.fresh(len(self.model), draw.size)) == draw.size
        fcntl.fcntl(self.fds[draw.writer], fcntl.F_SETFL, draw.writer)

    def rwf_noappend(self, draw):
        if KERNEL >= (6, 9):
            assert os.pwritev(self.fds[draw.appender], [self.fresh(draw.offset, draw.size)], draw.offset, RWF_NOAPPEND)

    def truncate(self, draw):
        os.ftruncate(self.fds[draw.writer], draw.offset)
        self.extend(draw.offset)
        del self.model[draw.offset:]

    def empty(self, draw):
        os.close(os.open(self.path, draw.writer | os.O_TRUNC))
        self.model.clear()

    def allocate(self, draw):
        fallocate(self.fds[draw.writer], 0, draw.offset, draw.size)
        self.extend(draw.offset + draw.size)

    def punch(self, draw):
        fallocate(self.fds[draw.writer], PUNCH_HOLE, draw.offset, draw.size)
        self.put(draw.offset, bytes(len(self.expected(draw))))

    def zero(self, draw):
        fallocate(self.fds[draw.writer], ZERO_RANGE, draw.offset, draw.size)
        self.put(draw.offset, bytes(draw.size))

    def copy_in(self, draw):
        os.pwrite(self.other, self.fresh(draw.offset, draw.size), 0)
        assert os.copy_file_range(self.other, self.fds[draw.writer], draw.size, 0, draw.offset) == draw.size

    def copy_within(self, draw):
        if abs(draw.target - draw.offset) >= draw.size:
            size = len(self.put(draw.target, self.expected(draw)))
            assert os.copy_file_range(self.fds[draw.reader], self.fds[draw.writer], size, draw.offset,
                                      draw.target) == size

    def read(self, draw):
        same(os.pread(self.fds[draw.reader], draw.size, draw.offset), self.expected(draw))

    def read_all(self, _):
        same(self.path.read_bytes(), self.model)

    def load(self, draw):
        def send(done, left):
            return LIBC.write(self.sink, *self.mapped(draw.offset + done, left))
        same(self.piped(send, len(self.expected(draw))), self.expected(draw))

    def sendfile(self, draw):
        def send(done, left):
            return os.sendfile(self.sink, self.fds[draw.reader], draw.offset + done, left)
        same(self.piped(send, draw.size), self.expected(draw))

    def copy_out(self, draw):
        count = os.copy_file_range(self.fds[draw.reader], self.other, draw.size, draw.offset, 0)
        same(os.pread(self.other, count, 0), self.expected(draw))

    def stat(self, draw):
        info = os.fstat(self.fds[draw.reader])
        assert info.st_size == len(self.model) and (info.st_blocks > 0 or not any(self.model))

    def seek(self, draw):
        try:
            data = os.lseek(self.fds[draw.reader], draw.offset, os.SEEK_DATA)
        except OSError as error:
            assert error.errno == errno.ENXIO
            data = len(self.model)
        assert not any(self.model[draw.offset:data]), "a hole has data"

    def msync(self, _):
        assert LIBC.msync(*self.mapped(0, MAP_SIZE), MS_SYNC) == 0

    def fsync(self, draw):
        os.fsync(self.fds[draw.writer])


WEIGHTS = {Host.write: 8, Host.store: 12, Host.splice: 4, Host.append: 4, Host.rwf_append: 4, Host.set_append: 2,
           Host.rwf_noappend: 4, Host.truncate: 4, Host.empty: 1, Host.allocate: 4, Host.punch: 4, Host.zero: 4,
           Host.copy_in: 4, Host.copy_within: 4, Host.read: 8, Host.read_all: 4, Host.load: 8, Host.sendfile: 4,
           Host.copy_out: 4, Host.stat: 4, Host.seek: 4, Host.msync: 4, Host.fsync: 2}


def draw_for(dice, end):
    offsets = dice.randrange(OFFSET_MAX), dice.randrange(0, OFFSET_MAX, PAGE), max(end - dice.randrange(200), 0)
    sizes = dice.randrange(1, 20), dice.randrange(1, SIZE_MAX), PAGE
    return Draw(*map(dice.choice, (READERS, WRITERS, APPENDERS, offsets, sizes)), dice.randrange(OFFSET_MAX))


def test_hosts_that_take_turns_under_a_lock_see_one_file(trio):
    dice, model, latest = random.Random(SEED), bytearray(), collections.deque(maxlen=20)
    write_synced(trio[0] / "f", b"")
    trio[0].wait("--everywhere")
    with contextlib.ExitStack() as stack:
        hosts = [Host(peer, model, dice, stack) for peer in trio]
        host = hosts[0]
        host.begin_turn(read_ahead=True)
        for step in range(OPERATIONS):
            if dice.random() < 0.05:
                host.end_turn()
                host = dice.choice(hosts)
                host.begin_turn(read_ahead=dice.random() < 0.5)
            [operation], draw = dice.choices(list(WEIGHTS), WEIGHTS.values()), draw_for(dice, len(model))
            if len(model) > MAP_SIZE - 2 * SIZE_MAX:
                operation = Host.empty
            latest.append(f"{step}: {operation.__name__} of {len(model)} bytes at {host.path}, {draw}")
            try:
                operation(host, draw)
            except (AssertionError, OSError) as error:
                pytest.fail("\n".join([repr(error), *latest]))
        host.end_turn()
    trio[0].wait("--everywhere")
    for peer in trio:
        same((peer / "f").read_bytes(), model)


def test_threads_that_share_a_page_see_their_own_bytes_while_another_host_appends(trio):
    """The kernel drops the page all the time, so that one thread reads it again while another writes."""
    threads, slot, slots = 6, 100, 12
    model, done = bytearray(slot * slots), threading.Event()
    write_synced(trio[0] / "f", model.ljust(OFFSET_MAX, b"\0"))
    trio[1].wait()
    operations = Host.write, Host.write, Host.store, Host.store, Host.punch, Host.read, Host.load, Host.sendfile

    def work(first):
        dice = random.Random(SEED + first)
        with contextlib.ExitStack() as stack:
            host = Host(trio[1], model, dice, stack)
            for _ in range(OPERATIONS // 2):
                draw = draw_for(dice, 0)._replace(offset=dice.randrange(first, slots, threads) * slot, size=slot)
                dice.choice(operations)(host, draw)

    def work_on_all():
        try:
            together(*(functools.partial(work, first) for first in range(threads)))
        finally:
            done.set()

    def append():
        with opened(trio[0] / "f", os.O_WRONLY | os.O_APPEND) as fd:
            while not done.wait(0.003):
                os.write(fd, b"more")
    together(work_on_all, append)
    trio[1].wait("--everywhere")
    for peer in trio:
        same((peer / "f").read_bytes()[:len(model)], model)

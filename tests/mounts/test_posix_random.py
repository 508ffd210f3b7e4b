"""Seeded random operations through three mounts and on a local directory must give the same results.

COPSE_OPERATIONS sets how many in all, and COPSE_SEED the first seed. Each round of them has its own volume.
"""

import ctypes
import errno
import mmap
import os
import random
import stat
import time

import pytest

from kernel import LIBC, fallocate
from shell import PATIENCE

OPERATIONS = int(os.environ.get("COPSE_OPERATIONS", 5000))
FIRST_SEED = int(os.environ.get("COPSE_SEED", 1))
ROUND = 50_000  # Operations; well within the time that a test may take.
NAMES = "abcd"  # Few, so that operations collide.
OFFSET_MAX = 200_000  # Bytes: several pages and several of the store's blobs.
HANDLES_MAX = 6

RENAME_FLAGS = (0, 0, 0, 1, 2)  # Plain, NOREPLACE, EXCHANGE.
FALLOCATE_MODES = (0, 1, 3)  # Plain, KEEP_SIZE, and that with PUNCH_HOLE.
AT_FDCWD = -100


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "")


def facts(info):
    """What does not depend on the file system."""
    return info.st_mode, info.st_uid, None if stat.S_ISDIR(info.st_mode) else (info.st_size, info.st_nlink)


class Tree:
    """The operations, on one mount or on the local directory."""

    def __init__(self, top):
        self.top, self.handles = top, {}

    def at(self, path):
        return f"{self.top}/{path}"

    def on_file(self, path, flags, job):
        fd = os.open(self.at(path), flags, 0o644)
        try:
            return job(fd)
        finally:
            os.close(fd)

    def put(self, path, flags, offset, data):
        return self.on_file(path, flags, lambda fd: os.pwrite(fd, data, offset))

    def get(self, path):
        return self.on_file(path, os.O_RDONLY, lambda fd: os.read(fd, 100 * OFFSET_MAX))

    def put_mapped(self, path, offset, data):
        def job(fd):
            size = os.fstat(fd).st_size
            if size:
                with mmap.mmap(fd, size) as mapped:
                    start = offset % size
                    mapped[start:start + len(data)] = data[:size - start]
                    return mapped[:]
        return self.on_file(path, os.O_RDWR, job)

    def allocate(self, path, mode, offset, size):
        self.on_file(path, os.O_RDWR, lambda fd: fallocate(fd, mode, offset, size))

    def copy(self, source, target, start, offset, size):
        return self.on_file(source, os.O_RDONLY, lambda a: self.on_file(
            target, os.O_WRONLY, lambda b: os.copy_file_range(a, b, size, start, offset)))

    def rename(self, source, target, flags):
        checked(LIBC.renameat2(AT_FDCWD, self.at(source).encode(), AT_FDCWD, self.at(target).encode(), flags))

    def link(self, source, target):
        os.link(self.at(source), self.at(target), follow_symlinks=False)

    def symlink(self, path, target):
        os.symlink(target, self.at(path))

    def call(self, function, path, *arguments):
        result = getattr(os, function)(self.at(path), *arguments)
        if isinstance(result, os.stat_result):
            return facts(result)
        return sorted(result) if isinstance(result, list) else result

    def hold(self, slot, path):
        if slot in self.handles:
            os.close(self.handles.pop(slot))
        self.handles[slot] = os.open(self.at(path), os.O_RDWR)

    def get_held(self, slot, offset, size):
        if slot in self.handles:
            return os.pread(self.handles[slot], size, offset), facts(os.fstat(self.handles[slot]))

    def put_held(self, slot, offset, data):
        """Only while it has a name: a file with none is not shared between hosts."""
        if slot in self.handles and os.fstat(self.handles[slot]).st_nlink:
            return os.pwrite(self.handles[slot], data, offset)

    def contents(self):
        found = {}
        for directory, directories, others in os.walk(self.top):
            for name in directories + others:
                path = os.path.relpath(f"{directory}/{name}", self.top)
                info = os.lstat(self.at(path))
                found[path] = facts(info), self.get(path) if stat.S_ISREG(info.st_mode) else None
        return found

    def close(self):
        for fd in self.handles.values():
            os.close(fd)


def choose_operation(dice, host):
    def path():
        return "/".join(dice.choices(NAMES, k=dice.choice((1, 1, 2, 2, 3))))

    def size():
        return dice.randrange(1, dice.choice((10, 5000, 70_000)))

    def offset():
        return dice.randrange(dice.choice((1, 5000, OFFSET_MAX)))

    def flags():
        return dice.choice((os.O_WRONLY, os.O_RDWR)) | dice.choice(
            (0, os.O_CREAT, os.O_CREAT | os.O_EXCL, os.O_CREAT | os.O_TRUNC, os.O_CREAT | os.O_APPEND))

    slot = host, dice.randrange(HANDLES_MAX)
    tag = dice.choice(("user.x", "user.y"))
    weighted = (
        (8, lambda: ("put", path(), flags(), offset(), dice.randbytes(size()))),
        (8, lambda: ("get", path())),
        (2, lambda: ("put_mapped", path(), offset(), dice.randbytes(size()))),
        (2, lambda: ("allocate", path(), dice.choice(FALLOCATE_MODES), offset(), size())),
        (2, lambda: ("copy", path(), path(), offset(), offset(), size())),
        (6, lambda: ("rename", path(), path(), dice.choice(RENAME_FLAGS))),
        (2, lambda: ("link", path(), path())),
        (1, lambda: ("symlink", path(), path())),
        (5, lambda: ("call", "mkdir", path())),
        (4, lambda: ("call", "rmdir", path())),
        (6, lambda: ("call", "unlink", path())),
        (6, lambda: ("call", dice.choice(("stat", "lstat", "readlink", "listxattr")), path())),
        (4, lambda: ("call", "listdir", dice.choice(("", path())))),
        (2, lambda: ("call", "truncate", path(), offset())),
        (1, lambda: ("call", "chmod", path(), dice.randrange(0o10000))),
        (1, lambda: ("call", "chown", path(), dice.randrange(3), dice.randrange(3))),
        (2, lambda: ("call", "setxattr", path(), tag, dice.randbytes(dice.randrange(40)), dice.randrange(3))),
        (2, lambda: ("call", dice.choice(("getxattr", "removexattr")), path(), tag)),
        (2, lambda: ("hold", slot, path())),
        (4, lambda: ("get_held", slot, offset(), size())),
        (2, lambda: ("put_held", slot, offset(), dice.randbytes(size()))),
    )
    return dice.choices([make for _, make in weighted], [weight for weight, _ in weighted])[0]()


def outcome(tree, name, *arguments):
    try:
        return getattr(tree, name)(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


def hand_over(giver, taker, step):
    """Nothing but causal order brings the taker up to date: it waits for one write that the giver made last."""
    mark, deadline = b"%012d" % step, time.monotonic() + PATIENCE
    with open(giver / "baton", "r+b") as baton:
        baton.write(mark)
    while (taker / "baton").read_bytes() != mark:
        assert time.monotonic() < deadline, f"{taker} never saw the write of {giver}"
        os.sched_yield()


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + -(-OPERATIONS // ROUND)))
def test_random_operations_match_a_local_directory(trio, scratch, seed):
    dice, host = random.Random(seed), 0
    local, mounts = Tree(scratch / "local"), [Tree(peer / "tree") for peer in trio]
    local.top.mkdir()
    mounts[host].top.mkdir()
    (trio[host] / "baton").touch()
    trio[host].wait("--everywhere")
    try:
        for step in range(min(OPERATIONS, ROUND)):
            if dice.random() < 0.2:
                giver, host = trio[host], dice.randrange(len(trio))
                hand_over(giver, trio[host], step)
            operation = choose_operation(dice, host) if step % 500 else ("contents",)
            got, expected = outcome(mounts[host], *operation), outcome(local, *operation)
            same = got == expected
            assert same, f"step {step} on {trio[host]}: {operation!r:.150} gave {got!r:.300}, not {expected!r:.300}"
        trio[host].wait("--everywhere")
        for mount in mounts:
            assert mount.contents() == local.contents()
    finally:
        for tree in (local, *mounts):
            tree.close()

"""Maps, splice and the other ways in which the kernel reaches a file's pages and size without asking."""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import subprocess
import sys
import threading

import pytest

from files import MIB, arrives, write_synced
from kernel import KERNEL, LIBC, PAGE, PUNCH_HOLE, RWF_NOAPPEND, fallocate, opened
from shell import PATIENCE, run, sh, together, until


@contextlib.contextmanager
def python(script, *arguments):
    """Another program, which has printed its first line. Its maps outlast the closes and forks of this one."""
    with subprocess.Popen([sys.executable, "-c", script, *map(str, arguments)],
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as program:
        try:
            assert program.stdout.readline()
            yield program
        finally:
            program.kill()


@contextlib.contextmanager
def long_map(fd, size=16 * MIB):
    """A map that goes past the file's end. Yields a function that reads it, and gives None in place of SIGBUS."""
    start = LIBC.mmap(None, ctypes.c_size_t(size), mmap.PROT_READ, mmap.MAP_SHARED, fd, ctypes.c_long(0))
    source, sink = os.pipe()

    def peek(offset, count=1):
        copied = LIBC.write(sink, ctypes.c_void_p(start + offset), ctypes.c_size_t(count))
        return os.read(source, count) if copied > 0 else None
    try:
        yield peek
    finally:
        LIBC.munmap(ctypes.c_void_p(start), ctypes.c_size_t(size))
        os.close(source)
        os.close(sink)


def piped(send):
    """What `send(fd)` puts into a pipe."""
    source, sink = os.pipe()
    with open(source, "rb") as output:
        with open(sink, "wb"):
            send(sink)
        return output.read()


def shared(trio, content):
    """A file that the first peer has made, as the first two see it."""
    write_synced(trio[0] / "f", content)
    trio[1].wait()
    return trio[0] / "f", trio[1] / "f"


FILLER = """
import mmap, os, sys
fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
os.ftruncate(fd, 8 << 20)
os.fstat(fd)
view = mmap.mmap(fd, 0)
for offset in 0, 3 << 20, (8 << 20) - 5:
    view[offset:offset + 5] = b"dirty"
print(flush=True)
sys.stdin.read()
"""
FILLED = b"dirty".ljust(3 * MIB, b"\0") + b"dirty".ljust(5 * MIB - 5, b"\0") + b"dirty"


def test_copies_hold_what_a_running_program_has_put_into_a_map(trio, scratch):
    b = trio[1]
    for n, script in enumerate(["cp $f $out", "cp --sparse=always $f $out", "cp $f $f.copy; cp $f.copy $out",
                                "tar -Sc $f | tar -xO >$out", "tar -Sc --hole-detection=raw $f | tar -xO >$out",
                                "rsync -S $f $out", "dd if=$f of=$out iflag=direct bs=1M"]):
        with python(FILLER, b / f"{n}"):
            sh(f"f={n} out={scratch}/{n}; {script}", cwd=b.dir)
        assert (scratch / f"{n}").read_bytes() == FILLED, script


def test_seeks_and_reads_find_dirty_pages_and_the_holes_between_them(trio):
    b = trio[1]
    with opened(b / "data", os.O_RDONLY | os.O_CREAT) as fd, python(FILLER, b / "data"):
        assert os.fstat(fd).st_blocks * 512 >= 3 * PAGE
        assert os.lseek(fd, MIB, os.SEEK_DATA) == 3 * MIB
        assert os.lseek(fd, 0, os.SEEK_HOLE) == PAGE
        assert os.lseek(fd, 8 * MIB - 1, os.SEEK_HOLE) == 8 * MIB
    until(lambda: (b / "data").stat().st_blocks * 512 == 3 * PAGE, "only written pages count once the map is gone")
    with opened(b / "log", os.O_RDWR | os.O_APPEND | os.O_CREAT) as fd, python(FILLER, b / "log"):
        assert os.pread(fd, 5, 3 * MIB) == b"dirty"


COUNTER = """
import mmap, os, sys
view = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
print(flush=True)
n = 0
while True:
    if view[:8] != b"%08d" % n:
        sys.exit(f"stored {n}, found {view[:8]}")
    n += 1
    view[:8] = b"%08d" % n
    os.sched_yield()
"""


@pytest.mark.parametrize("way", ["write-only", "append", "O_DIRECT", "punch", "copy"])
def test_a_write_and_a_map_that_keeps_the_page_dirty_both_keep_their_bytes(trio, way):
    start, count = 100, 400
    before = b"%08d" % 0 + b"." * (start - 8 + (0 if way == "append" else count))
    there, here = shared(trio, before)
    (trio[1] / "source").write_bytes(b"W")
    flags = {"append": os.O_WRONLY | os.O_APPEND, "O_DIRECT": os.O_RDWR | os.O_DIRECT}.get(way, os.O_WRONLY)
    with opened(here, flags) as fd, opened(trio[1] / "source", os.O_RDONLY) as source, python(COUNTER, here) as mapper:
        for offset in range(start, start + count):
            if way == "punch":
                fallocate(fd, PUNCH_HOLE, offset, 1)
            elif way == "copy":
                assert os.copy_file_range(source, fd, 1, 0, offset) == 1
            else:
                os.pwrite(fd, b"W", offset)
        os.fsync(fd)
        assert mapper.poll() is None, "the map has lost a store"
    trio[0].wait()
    for path in here, there:
        assert path.read_bytes()[8:] == before[8:start] + (b"\0" if way == "punch" else b"W") * count


def test_a_map_can_change_again_what_a_write_has_changed(trio):
    there, here = shared(trio, b"." * PAGE)
    with opened(here, os.O_RDWR) as fd, mmap.mmap(fd, 0) as view, opened(here, os.O_WRONLY) as writer:
        view[:3] = b"map"
        os.pwrite(writer, b"write", 2)
        assert view[:8] == b"mawrite."
        view[4:6] = b"MM"
        view.flush()
    arrives(trio, "f", b"mawrMMe".ljust(PAGE, b"."))


DIRTIER = """
import mmap, os, sys
view = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
view[:3] = view[mmap.PAGESIZE:mmap.PAGESIZE + 3] = b"map"
print(flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("way", ["write", "append", "punch", "truncate", "allocate"])
def test_a_dirty_page_does_not_undo_the_change_from_another_host_that_has_it_written_back(trio, way):
    there, here = shared(trio, b"." * (PAGE + 100))
    expected = bytearray(b"map".ljust(PAGE, b".") + b"map".ljust(100, b"."))
    with opened(there, os.O_WRONLY) as fd, python(DIRTIER, here):
        if way == "write":
            os.pwrite(fd, b"write", 10)
            expected[10:15] = b"write"
        elif way == "append":
            os.pwrite(fd, b"more", len(expected))
            expected += b"more"
        elif way == "punch":
            fallocate(fd, PUNCH_HOLE, 10, 5)
            expected[10:15] = bytes(5)
        elif way == "truncate":
            os.ftruncate(fd, 50)
            del expected[50:]
        else:
            os.posix_fallocate(fd, 0, 2 * PAGE)
            expected = expected.ljust(2 * PAGE, b"\0")
        os.fsync(fd)
        trio[1].wait()
    arrives(trio, "f", expected)


def test_deep_queues_of_direct_writes_pass_a_dirty_map(volume):
    path = volume.found() / "f"
    path.write_bytes(b"%08d" % 0)
    with opened(path, os.O_RDWR | os.O_DIRECT) as fd, python(COUNTER, path) as mapper:
        assert os.pwrite(fd, b"W" * (100 * MIB), 8) == 100 * MIB
        assert mapper.poll() is None, "the map has lost a store"
    assert path.read_bytes()[8:] == b"W" * (100 * MIB)


def reaches(way, fd, peek, out, offset):
    """Up to 100 bytes of an open file, got in a way for which the kernel does not ask for its size."""
    if way == "map":
        return peek(offset, 100) or b""
    if way == "sendfile":
        return piped(lambda sink: os.sendfile(sink, fd, offset, 100))
    if way == "splice":
        return piped(lambda sink: os.splice(fd, sink, 100, offset))
    return os.pread(out, os.copy_file_range(fd, out, 100, offset, 0), 0)


@pytest.mark.parametrize("after", ["lock", "wait", "a while"])
def test_the_size_that_another_host_gives_an_open_file_is_reached_without_a_read(trio, after):
    there, here = shared(trio, b"a" * 100)
    with opened(here, os.O_RDONLY) as fd, long_map(fd) as peek, opened(there, os.O_RDWR) as writer, \
            opened(trio[1] / "out", os.O_RDWR | os.O_CREAT) as out:
        def check(way, offset, expected):
            if after == "lock":
                fcntl.lockf(fd, fcntl.LOCK_SH)
                fcntl.lockf(fd, fcntl.LOCK_UN)
            elif after == "wait":
                trio[1].wait()
            else:
                until(lambda: reaches(way, fd, peek, out, offset) == expected, f"{way} follows the size")
            assert reaches(way, fd, peek, out, offset) == expected, way

        for way in "map", "sendfile", "splice", "copy_file_range":
            assert peek(0) == b"a"
            os.pwrite(writer, b"b" * 3 * PAGE, 100)
            check(way, 3 * PAGE, b"b" * 100)
            assert peek(99, 2) == b"ab"
            os.ftruncate(writer, MIB)
            check(way, MIB - 100, bytes(100))
            os.ftruncate(writer, 100)
            check(way, 2 * PAGE, b"")
            assert os.pread(fd, 200, 0) == b"a" * 100


def test_a_follower_that_uses_sendfile_gets_no_byte_that_was_never_written(trio):
    there, here = shared(trio, b"x")
    total = 1 + 1000 * 37
    with opened(here, os.O_RDONLY) as fd, opened(there, os.O_WRONLY | os.O_APPEND) as writer:
        def follow():
            seen = [0]

            def advanced():
                got = piped(lambda sink: os.sendfile(sink, fd, seen[0], PAGE))
                if got.strip(b"x"):
                    raise ValueError(f"{got!r} at {seen[0]}")
                seen[0] += len(got)
                return got
            while seen[0] < total:
                until(advanced, "the follower gets further")
        together(follow, lambda: [os.write(writer, b"x" * 37) for _ in range(1000)])


def test_a_map_reaches_the_pages_that_its_header_tells_of(trio):
    there, here = shared(trio, b"%08d" % 1 + bytes(64 * PAGE - 8))
    pages = 500
    with opened(here, os.O_RDONLY) as fd, long_map(fd) as peek, opened(there, os.O_WRONLY) as writer:
        def write():
            for page in range(64, pages + 1):
                os.pwrite(writer, b"p" * PAGE, page * PAGE)
                os.pwrite(writer, b"%08d" % page, 0)

        def read():
            page = 0
            while page < pages:
                page = int(peek(0, 8))
                assert peek(page * PAGE) is not None, f"SIGBUS at page {page}"
        together(write, read)


def test_a_map_reaches_the_size_that_stat_gives_while_another_host_appends(trio):
    there, here = shared(trio, b"x")
    pages = 3000
    with opened(here, os.O_RDWR) as fd, long_map(fd) as peek, opened(there, os.O_WRONLY | os.O_APPEND) as writer:
        def follow():
            size = 0
            while size < pages * PAGE:
                size = os.fstat(fd).st_size
                assert peek(size - 1) is not None, f"SIGBUS within {size} bytes"
        together(follow, lambda: [os.write(writer, b"x" * PAGE) for _ in range(pages)])


def test_a_file_that_is_emptied_here_while_it_grows_elsewhere_keeps_its_true_size(trio):
    there, here = shared(trio, b"")
    with opened(here, os.O_RDWR) as fd, opened(there, os.O_WRONLY | os.O_APPEND) as writer:
        for _ in range(100):
            together(lambda: os.write(writer, b"x" * 5000), lambda: os.ftruncate(fd, 0))
            fcntl.flock(fd, fcntl.LOCK_SH)
            assert piped(lambda sink: os.sendfile(sink, fd, 0, 20000)) == os.pread(fd, 20000, 0)
            fcntl.flock(fd, fcntl.LOCK_UN)


LMDB = """
import ctypes as c, fcntl, os, sys
lmdb, env, txn, dbi = c.CDLL("liblmdb.so.0"), c.c_void_p(), c.c_void_p(), c.c_uint()
path, writing, total = sys.argv[1], sys.argv[2] == "write", int(sys.argv[3])
NOSUBDIR, RDONLY, NOLOCK = 0x4000, 0x20000, 0x400000
class Value(c.Structure):
    _fields_ = ("size", c.c_size_t), ("data", c.c_char_p)
def call(name, *arguments):
    assert (error := getattr(lmdb, "mdb_" + name)(*arguments)) == 0, (name, error)
def value(text):
    return c.byref(Value(len(text), text))
def get(key):
    call("get", txn, dbi, value(key), c.byref(found := Value()))
    return c.string_at(c.c_void_p.from_buffer(found, Value.data.offset), found.size)
call("env_create", c.byref(env))
call("env_set_mapsize", env, c.c_size_t(1 << 26))
call("env_open", env, path.encode(), NOSUBDIR | NOLOCK | (0 if writing else RDONLY), 0o644)
lock, n, greeted = os.open(path + ".lock", os.O_RDWR | os.O_CREAT), 0, False
while n < total:
    fcntl.flock(lock, fcntl.LOCK_EX if writing else fcntl.LOCK_SH)
    call("txn_begin", env, None, 0 if writing else RDONLY, c.byref(txn))
    call("dbi_open", txn, None, 0, c.byref(dbi))
    if writing:
        n += 1
        call("put", txn, dbi, value(b"%d" % n), value(b"%08d" % n * 2000), 0)
        call("put", txn, dbi, value(b"last"), value(b"%d" % n), 0)
    else:
        n = int(get(b"last"))
        assert get(b"%d" % n) == b"%08d" % n * 2000
    call("txn_commit", txn)
    fcntl.flock(lock, fcntl.LOCK_UN)
    if not greeted:
        greeted = not print(flush=True)
        sys.stdin.readline()
"""


def test_an_lmdb_reader_follows_a_writer_on_another_host(trio):
    a, b, _ = trio
    with python(LMDB, a / "db", "write", 100) as writer:
        b.wait()
        with python(LMDB, b / "db", "read", 100) as reader:
            for program in reader, writer:
                program.stdin.close()
            assert (writer.wait(PATIENCE), reader.wait(PATIENCE)) == (0, 0)


def test_files_opened_to_append_can_be_mapped_and_their_appends_stay_whole(trio):
    shared(trio, b"start\n")
    trio[2].wait()
    sharing = mmap.MAP_SHARED if KERNEL >= (6, 6) else mmap.MAP_PRIVATE
    start = threading.Barrier(len(trio), timeout=PATIENCE)

    def append(peer):
        with opened(peer / "f", os.O_RDWR | os.O_APPEND) as fd:
            start.wait()
            for _ in range(100):
                os.write(fd, peer.name.encode() * 2999 + b"\n")
                with mmap.mmap(fd, 0, sharing, mmap.PROT_READ) as view:
                    assert view[:6] == b"start\n" and view[-1:] == b"\n"
    together(*(lambda peer=peer: append(peer) for peer in trio))
    trio[0].wait()
    lines = (trio[0] / "f").read_bytes().splitlines()[1:]
    assert sorted(lines) == [peer.name.encode() * 2999 for peer in trio for _ in range(100)]


def test_o_append_follows_fcntl_and_rwf_append_finds_the_end_under_a_lock(trio):
    there, here = shared(trio, b"")
    expected = b""
    for access in os.O_WRONLY, os.O_RDWR:
        with opened(here, access) as fd, opened(there, os.O_WRONLY | os.O_APPEND) as other:
            fcntl.fcntl(fd, fcntl.F_SETFL, os.O_APPEND)
            os.write(other, b"other,")
            os.pwrite(fd, b"set,", 0)
            fcntl.fcntl(fd, fcntl.F_SETFL, 0)
            os.pwrite(fd, b"O", len(expected))
            os.write(other, b"more,")
            fcntl.flock(fd, fcntl.LOCK_EX)
            os.pwritev(fd, [b"flag,"], 0, os.RWF_APPEND)
        expected += b"Other,set,more,flag,"
        arrives(trio, "f", expected)


@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_RDWR], ids=["a", "a+"])
def test_rwf_noappend_writes_where_it_is_told(trio, access):
    there, here = shared(trio, b"")
    assert here.read_bytes() == b""
    write_synced(there, b"header", "ab")
    trio[1].wait()
    with opened(here, access | os.O_APPEND) as fd:
        try:
            os.pwritev(fd, [b"H"], 0, RWF_NOAPPEND)
        except OSError as error:
            assert error.errno == errno.EOPNOTSUPP and KERNEL < (6, 9)
            pytest.skip("RWF_NOAPPEND came with Linux 6.9")
        os.write(fd, b",one")
        os.pwritev(fd, [b"!"], 6, RWF_NOAPPEND)
        os.pwritev(fd, [b"far"], 12, RWF_NOAPPEND)
        os.write(fd, b",two")
    arrives(trio, "f", b"Header!one\0\0far,two")


@pytest.mark.skipif(KERNEL < (6, 9), reason="RWF_NOAPPEND came with Linux 6.9")
def test_rwf_noappend_writes_at_sizes_that_the_file_has_had(trio):
    there, here = shared(trio, b"")
    with opened(here, os.O_RDWR | os.O_APPEND) as fd:
        for size in range(10, 60, 10):
            write_synced(there, b"." * 10, "ab")
            trio[1].wait()
            assert os.fstat(fd).st_size == size
        for offset in 0, 15, 20:
            os.pwritev(fd, [b"!"], offset, RWF_NOAPPEND)
    arrives(trio, "f", b"!".ljust(15, b".") + b"!....!".ljust(35, b"."))


@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_RDWR], ids=["w", "rw"])
def test_rwf_append_finds_the_end_of_a_file_that_another_host_has_cut(trio, access):
    there, here = shared(trio, b"." * 3 * PAGE)
    with opened(here, access) as fd:
        os.truncate(there, 2)
        trio[1].wait()
        os.pwritev(fd, [b"end"], 0, os.RWF_APPEND)
        arrives(trio, "f", b"..end")
        os.truncate(there, 2)
        trio[1].wait()
        os.pwrite(fd, b"far", 5)
    arrives(trio, "f", b"..\0\0\0far")


def test_sendfile_reads_a_last_page_that_was_just_written_in_part(trio):
    """The kernel reads such a page alone, and would pass a refusal on to the program."""
    there, here = shared(trio, b"")
    with opened(here, os.O_RDWR) as fd:
        for _ in range(100):
            os.truncate(there, 100 * PAGE)
            fcntl.flock(fd, fcntl.LOCK_EX)
            os.ftruncate(fd, 10)
            os.pwrite(fd, b"tail", 10)
            assert piped(lambda sink: os.sendfile(sink, fd, 10, PAGE)) == b"tail"
            fcntl.flock(fd, fcntl.LOCK_UN)


def test_an_append_is_never_taken_for_a_write_in_place(trio):
    """Whatever sizes the kernel is told meanwhile, no line lands on another or past the end."""
    there, here = shared(trio, b"")
    done = threading.Event()

    def append(path, letter):
        with opened(path, os.O_RDWR | os.O_APPEND) as fd:
            while not done.is_set():
                os.write(fd, letter * (10 + letter[0] % 7) + b"\n")
                os.fstat(fd)

    def disturb():
        try:
            for n in range(150):
                path = (here, there)[n % 2]
                if n % 3:
                    os.close(os.open(path, os.O_WRONLY | os.O_TRUNC))
                else:
                    os.truncate(path, 0)
                os.chmod(here, 0o644)
                with opened(here, os.O_RDONLY | os.O_DIRECT) as fd:
                    lines = os.pread(fd, MIB // 2, 0).split(b"\n")[:-1]
                assert all(line and line == line[:1] * (10 + line[0] % 7) for line in lines), lines
        finally:
            done.set()
    together(disturb, lambda: append(here, b"a"), lambda: append(here, b"b"), lambda: append(there, b"c"))


def test_a_program_that_has_grown_elsewhere_runs(trio):
    there, here = shared(trio, b"#!/bin/sh\n")
    there.chmod(0o755)
    with opened(here, os.O_RDONLY):
        sh(f"cat /bin/echo >{there}")
        trio[1].wait()
        assert run(here, "ran").stdout == "ran\n"

"""Files and directories that other hosts remove or move while they are in use."""

import contextlib
import ctypes
import errno
import os
import threading

import pytest

from files import MIB, arrives, converge, shadowed, write_synced
from kernel import LIBC
from shell import run, sh, together, until

AT_FDCWD, RENAME_EXCHANGE = -100, 2
ENTRIES = int(os.environ.get("COPSE_ENTRIES", 2000))


@contextlib.contextmanager
def in_use(*directories):
    held = [os.open(directory, os.O_RDONLY) for directory in directories]
    try:
        yield held
    finally:
        for fd in held:
            os.close(fd)


@pytest.mark.parametrize("holder", [0, 1], ids=["root", "replica"])
def test_a_file_that_another_host_removed_can_be_written_until_it_is_closed(trio, holder):
    a, _, c = trio
    write_synced(a / "note", b"named")
    write_synced(a / "unused", b"x")
    a.wait("--everywhere")
    with open(trio[holder] / "note", "r+b", buffering=0) as file:
        markers = [os.open(peer / "unused", os.O_PATH) for peer in trio]
        (c / "note").unlink()
        (c / "unused").unlink()
        c.wait("--everywhere")
        assert os.fstat(file.fileno()).st_nlink == 0
        file.write(b"NAMED")

        def reclaimed(marker):
            try:
                os.getxattr(f"/proc/self/fd/{marker}", "user.copse.version")
                return False
            except OSError as error:
                return error.errno == errno.ESTALE
        for marker in markers:
            until(lambda: reclaimed(marker), "a file that was removed later, and is not open, is dropped")
            os.close(marker)
        tail = os.urandom(MIB)
        file.write(tail)
        file.truncate(MIB)
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file.fileno(), 2 * MIB, 0) == (b"NAMED" + tail)[:MIB]
    assert converge(trio) == {}


def test_two_hosts_share_a_removed_file_across_a_failover(trio):
    a, b, c = trio
    write_synced(a / "note", b"one")
    arrives(trio, "note", b"one")
    shadowed(trio, "note", 2)
    with open(b / "note", "ab", buffering=0) as writer, open(c / "note", "rb", buffering=0) as reader:
        (a / "note").unlink()
        with in_use(a.dir) as (top,):
            os.fsync(top)
        a.crash()
        writer.write(b", two")
        os.fsync(writer.fileno())
        until(lambda: os.pread(reader.fileno(), 100, 0) == b"one, two", "the reader sees the write")


def hide_callers(peer):
    """Restart a daemon so that it cannot read which system call a program is in, as under Yama."""
    peer.umount()
    peer.program = ["setpriv", "--bounding-set", "-sys_ptrace", *peer.program]
    peer.mount()
    assert run(*peer.program[:3], "cat", f"/proc/{os.getpid()}/syscall", check=False).returncode != 0


@pytest.mark.parametrize("target", ["live", "other/live"])
def test_a_rename_just_after_a_change_from_elsewhere_keeps_working_directories_and_mounts(trio, target):
    a, b, _ = trio
    sh("mkdir -p site/inner other; mount -t tmpfs inner site/inner; touch site/inner/mark", cwd=b.dir)
    with in_use(b / "site") as (site,):
        (a / "unrelated").touch()
        b.wait()
        (b / "site").rename(b / target)
        assert (b / target / "inner/mark").exists()
        assert os.readlink(f"/proc/self/fd/{site}") == str(b / target)


def test_hidden_callers_see_no_stale_name_in_a_directory_that_others_here_are_changing(trio):
    a, b, _ = trio
    hide_callers(b)
    rounds, current, done = 150, [0], threading.Event()
    for n in range(rounds):
        sh(f"mkdir {n}; touch {n}/old; ln -s old {n}/link", cwd=a.dir)
    b.wait()
    until(lambda: all(os.path.exists(b / f"{n}/link") and not (b / f"{n}/new").exists() for n in range(rounds)))

    def churn(name):
        while not done.is_set():
            path = b / f"{current[0]}/{name}"
            path.mkdir()
            path.rmdir()

    def check():
        try:
            for n in range(rounds):
                current[0] = n
                (a / f"{n}/old").rename(a / f"{n}/new")
                (a / f"{n}/link").unlink()
                (a / f"flag{n}").touch()
                while not (b / f"flag{n}").exists():
                    os.sched_yield()
                assert [os.path.lexists(b / f"{n}/{name}") for name in ("new", "old", "link")] == [True, False, False]
        finally:
            done.set()
    together(check, *(lambda name=name: churn(name) for name in "xyz"))


@pytest.mark.parametrize("callers", ["visible", "hidden"])
def test_a_rename_can_name_directories_in_use_that_another_host_has_moved(trio, callers):
    a, b, _ = trio
    if callers == "hidden":
        hide_callers(b)
    sh("mkdir -p old/one old/two new/sub other; touch old/one/1 old/two/2", cwd=a.dir)
    b.wait()
    with in_use(b / "old/one", b / "old/two") as (one, two):
        def moved(script):
            sh(script, cwd=a.dir)
            b.wait()
        moved("mv old/one new/")
        os.rename(b / "new/one", b / "other/one")
        assert os.path.samestat((b / "other/one").stat(), os.fstat(one)) and not (b / "new/one").exists()

        moved("mv old/two new/")
        with pytest.raises(OSError) as caught:
            os.rename(b / "other/one", b / "new/two")
        assert caught.value.errno == errno.ENOTEMPTY
        assert os.listdir(b / "new/two") == ["2"]

        moved("mv other/one new/sub/; mv new/two old/")
        assert LIBC.renameat2(AT_FDCWD, bytes(b / "new/sub/one"), AT_FDCWD, bytes(b / "old/two"),
                              RENAME_EXCHANGE) == 0, os.strerror(ctypes.get_errno())
        assert (os.listdir(b / "new/sub/one"), os.listdir(b / "old/two")) == (["2"], ["1"])
        assert (os.listdir(one), os.listdir(two)) == (["1"], ["2"])

        moved("mv old/two other/")
        os.close(os.open(".", os.O_RDONLY, dir_fd=one))
        os.rename(b / "other/two", b / "new/back")
        assert os.path.samestat((b / "new/back").stat(), os.fstat(one))
        assert os.readlink(f"/proc/self/fd/{one}") == str(b / "new/back")

        moved("mv new/back other/two")
        assert os.listdir(one) == ["1"] and os.stat("1", dir_fd=one)
        os.rename(b / "other/two/1", b / "other/two/one")
        assert os.listdir(one) == ["one"] and not os.access("1", os.F_OK, dir_fd=one)
    converge(trio)


def test_racing_moves_of_two_directories_into_each_other_make_no_cycle(trio):
    a, b, c = trio

    def move(peer, source, target):
        try:
            os.rename(peer / source, peer / target)
            return True
        except OSError as error:
            assert error.errno in (errno.ENOENT, errno.EINVAL)
            return False
    for n in range(30):
        (b / f"x{n}").mkdir()
        (c / f"y{n}").mkdir()
    a.wait("--everywhere")
    for n in range(30):
        assert sum(together(lambda: move(b, f"x{n}", f"y{n}/x"), lambda: move(c, f"y{n}", f"x{n}/y"))) == 1
    a.wait("--everywhere")
    assert len(converge(trio)) == 60


def test_a_directory_is_not_removed_under_a_host_that_fills_it(trio):
    a, b, c = trio

    def succeeds(job, refusals):
        try:
            job()
            return True
        except OSError as error:
            assert error.errno in refusals
            return False
    for n in range(50):
        (b / f"{n}").mkdir()
    a.wait("--everywhere")
    for n in range(50):
        assert sum(together(lambda: succeeds((c / f"{n}").rmdir, [errno.ENOTEMPTY]),
                            lambda: succeeds((b / f"{n}/note").touch, [errno.ENOENT]))) == 1


def test_a_large_directory_is_listed_right_while_entries_come_and_go(trio):
    """COPSE_ENTRIES sets how many stay."""
    a, b, c = trio
    done, turns = threading.Event(), [0]
    with in_use(a.dir) as (top,):
        for n in range(ENTRIES):
            os.mknod(f"stays{n}", dir_fd=top)
    a.wait("--everywhere")

    def churn():
        while not done.is_set():
            (c / f"passes{turns[0] + 50}").touch()
            (c / f"passes{turns[0]}").unlink(missing_ok=True)
            turns[0] += 1

    def listing(peer):
        with os.scandir(peer.dir) as entries:
            for count, entry in enumerate(entries):
                if count % (ENTRIES // 4) == 0:
                    goal = turns[0] + 20
                    until(lambda: turns[0] > goal, "entries come and go")
                yield entry.name

    def check():
        try:
            for peer in trio:
                seen = list(listing(peer))
                assert len(seen) == len(set(seen))
                assert {name for name in seen if name.startswith("stays")} == {f"stays{n}" for n in range(ENTRIES)}
        finally:
            done.set()
    together(check, churn)

"""flock and fcntl locks across hosts, and signals during waits."""

import contextlib
import errno
import fcntl
import mmap
import os
import signal
import sqlite3
import struct
import subprocess
import sys
from pathlib import Path

import pytest

from files import arrives, attribute, shadowed, write_synced
from shell import PATIENCE, run, together, until

FLOCK_LAYOUT = "hhqqi4x"  # struct flock


@pytest.fixture
def notes(trio):
    """One file, by its path on each host."""
    write_synced(trio[0] / "note", b"0" * 8)
    arrives(trio, "note", b"0" * 8)
    return [peer / "note" for peer in trio]


def gets(lock, file, kind=fcntl.LOCK_EX, *range_):
    try:
        lock(file, kind | fcntl.LOCK_NB, *range_)
        return True
    except BlockingIOError:
        return False


@contextlib.contextmanager
def python(script, *arguments):
    """A program that has printed its first line."""
    with subprocess.Popen([sys.executable, "-uc", script, *arguments], stdout=subprocess.PIPE, text=True) as child:
        try:
            child.stdout.readline()
            yield child
        finally:
            child.kill()


def waits_for_the_daemon(child):
    return "request_wait_answer" in Path(f"/proc/{child.pid}/wchan").read_text()


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_a_lock_keeps_other_hosts_out_until_it_is_closed(notes, lock):
    with open(notes[2], "r+b") as second:
        with open(notes[1], "r+b") as first:
            assert gets(lock, first, fcntl.LOCK_SH) and gets(lock, second, fcntl.LOCK_SH)
            assert not gets(lock, second)
            lock(second, fcntl.LOCK_UN)
            assert gets(lock, first) and not gets(lock, second, fcntl.LOCK_SH)
        lock(second, fcntl.LOCK_EX)


def test_byte_ranges_conflict_only_where_they_overlap_and_are_reported(notes):
    with open(notes[1], "r+b") as first, open(notes[2], "r+b") as second:
        fcntl.lockf(first, fcntl.LOCK_EX, 30, 10)
        fcntl.lockf(first, fcntl.LOCK_UN, 10, 20)
        found = fcntl.fcntl(second, fcntl.F_GETLK, struct.pack(FLOCK_LAYOUT, fcntl.F_RDLCK, 0, 25, 0, 0))
        assert struct.unpack(FLOCK_LAYOUT, found)[:4] == (fcntl.F_WRLCK, 0, 30, 10)
        assert gets(fcntl.lockf, second, fcntl.LOCK_EX, 10, 20)
        assert not gets(fcntl.lockf, second, fcntl.LOCK_EX, 1, 19)
        open(notes[1], "rb").close()  # Any close frees all of the process's.
        assert gets(fcntl.lockf, second)


def test_an_open_file_description_lock_ends_with_its_description(notes):
    with open(notes[2], "r+b") as second:
        with open(notes[1], "r+b") as first:
            fcntl.fcntl(first, fcntl.F_OFD_SETLK, struct.pack(FLOCK_LAYOUT, fcntl.F_WRLCK, 0, 0, 0, 0))
            open(notes[1], "rb").close()
            assert not gets(fcntl.lockf, second)
        fcntl.lockf(second, fcntl.LOCK_EX)


def test_two_hosts_can_upgrade_a_shared_flock_at_once(notes):
    def upgrade(file):
        fcntl.flock(file, fcntl.LOCK_EX)
        fcntl.flock(file, fcntl.LOCK_UN)
    with open(notes[1], "rb") as first, open(notes[2], "rb") as second:
        assert gets(fcntl.flock, first, fcntl.LOCK_SH) and gets(fcntl.flock, second, fcntl.LOCK_SH)
        together(lambda: upgrade(first), lambda: upgrade(second))


def test_counting_through_maps_under_a_lock_loses_no_step(notes):
    def count(path):
        with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
            for _ in range(50):
                fcntl.flock(file, fcntl.LOCK_EX)
                mapped[:] = b"%08d" % (int(mapped[:]) + 1)
                mapped.flush()
                fcntl.flock(file, fcntl.LOCK_UN)
    together(*(lambda path=path: count(path) for path in notes))
    until(lambda: int(notes[0].read_bytes()) == 150, "all steps are counted")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_ends_the_wait_for_a_lock_and_leaves_none_behind(notes, number):
    waiter = ("import fcntl, signal, sys, time; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
              "file = open(sys.argv[1]); print()\n"
              "try: fcntl.flock(file, fcntl.LOCK_EX)\n"
              "except KeyboardInterrupt: print('interrupted'); time.sleep(1000)")
    with open(notes[0], "rb") as holder, open(notes[2], "rb") as later:
        fcntl.flock(holder, fcntl.LOCK_EX)
        with python(waiter, notes[1]) as child:
            until(lambda: waits_for_the_daemon(child), "it waits")
            child.send_signal(number)
            assert child.stdout.readline() == ("interrupted\n" if number == signal.SIGINT else "")
            fcntl.flock(holder, fcntl.LOCK_UN)
            fcntl.flock(later, fcntl.LOCK_EX)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["fatal", "handled"])
def test_a_signal_ends_each_call_that_waits_for_a_root(volume, number):
    a, _ = volume.start(2)
    c = volume.join("--write-timeout", f"{10 * PATIENCE}s", "--consistency", "open")
    calls = ["os.write(fd, b'x')", "os.ftruncate(fd, 0)", "fcntl.flock(fd, fcntl.LOCK_EX)",
             "os.open(sys.argv[1], os.O_RDONLY)", "os.mkdir(sys.argv[1] + '.d')", "os.unlink(sys.argv[1])"]
    for n in range(len(calls)):
        (a / f"{n}").mkdir()
        write_synced(a / f"{n}/note", b"one")
    c.wait()
    with contextlib.ExitStack() as stack:
        children = [stack.enter_context(python(
            "import fcntl, os, signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
            "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1]); fd = os.open(sys.argv[1], os.O_WRONLY)\n"
            f"print(); signal.sigwait([signal.SIGUSR1]); {call}", c / f"{n}/note")) for n, call in enumerate(calls)]
        volume.partition(c)
        until(lambda: c.awaited() == ["a", "b"], "c misses the others")
        for child in children:
            child.send_signal(signal.SIGUSR1)
            until(lambda: waits_for_the_daemon(child), "it waits")
            child.send_signal(number)
        assert [child.wait(PATIENCE) for child in children] == [-number] * len(calls)


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_a_holder_that_was_cut_off_cannot_write_without_its_lock(volume, trio, notes, lock):
    with open(notes[2], "r+b", buffering=0) as old, open(notes[1], "r+b", buffering=0) as new:
        lock(old, fcntl.LOCK_EX)
        volume.partition(trio[2])
        until(lambda: gets(lock, new), "the lock is freed")
        new.write(b"majority")
        volume.heal()
        trio[2].wait()  # Opening and closing the file here would give up an fcntl lock.
        assert os.pread(old.fileno(), 100, 0) == b"majority"
        with pytest.raises(OSError) as caught:
            old.write(b"minority")
        assert caught.value.errno == errno.EIO
        lock(old, fcntl.LOCK_UN)
        lock(new, fcntl.LOCK_UN)
        lock(old, fcntl.LOCK_EX)
        old.write(b"relocked")
    arrives(trio, "note", b"relocked")


@pytest.mark.parametrize("lock, outage", [(fcntl.flock, "cut"), (fcntl.lockf, "frozen")])
def test_a_lock_that_nobody_wants_lasts_through_an_outage(volume, trio, notes, lock, outage):
    a, b, _ = trio
    with open(notes[1], "r+b", buffering=0) as held, open(notes[0], "r+b") as rival:
        lock(held, fcntl.LOCK_EX)
        os.fsync(held.fileno())
        volume.partition(b) if outage == "cut" else b.freeze()
        # A command would inherit the descriptor, and its close would wait for the frozen daemon.
        until(lambda: "b is down" in a.log.read_text(), "b is found down")
        volume.heal() if outage == "cut" else b.thaw()
        held.write(b"returned")
        write_synced(b / "other", b"written")
        assert not gets(lock, rival)
    arrives(trio, "note", b"returned")


def test_a_lost_lock_fences_what_it_can_have_guarded_and_no_more(volume, trio, notes):
    a, b, _ = trio
    write_synced(a / "own", b"")
    b.wait()
    with open(notes[1], "rb") as lost, open(b / "own", "wb", buffering=0) as own, open(notes[0], "rb") as rival:
        fcntl.flock(lost, fcntl.LOCK_EX)
        fcntl.flock(own, fcntl.LOCK_EX)
        os.fsync(own.fileno())
        volume.partition(b)
        until(lambda: gets(fcntl.flock, rival), "the lock is freed")
        volume.heal()
        own.write(b"under its own lock")
        with pytest.raises(OSError) as caught:
            (b / "guarded").mkdir()
        assert caught.value.errno == errno.EIO
        run("mkdir", b / "by another program")
        fcntl.flock(lost, fcntl.LOCK_UN)
        (b / "guarded").mkdir()
    arrives(trio, "own", b"under its own lock")


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
@pytest.mark.parametrize("end", ["crash", "umount"])
def test_a_lock_and_its_waiter_outlast_the_root(trio, notes, lock, end):
    shadowed(trio, "note", 2)
    waiter = ("import fcntl, sys; file = open(sys.argv[1], 'r+'); print()\n"
              f"fcntl.{lock.__name__}(file, fcntl.LOCK_EX); print(file.read())")
    with open(notes[1], "r+b", buffering=0) as holder, open(notes[2], "r+b") as other:
        lock(holder, fcntl.LOCK_EX)
        with python(waiter, notes[2]) as child:
            until(lambda: waits_for_the_daemon(child), "it waits")
            getattr(trio[0], end)()
            assert not gets(lock, other)
            holder.write(b"survived")
            assert attribute(notes[1], "root") != "a" and child.poll() is None
            lock(holder, fcntl.LOCK_UN)
            assert child.stdout.readline() == "survived\n"


@pytest.mark.parametrize("lock", ["flock", "lockf"])
@pytest.mark.parametrize("dying", ["process", "peer", "root"])
def test_a_lock_is_freed_when_its_holder_dies(trio, notes, lock, dying):
    shadowed(trio, "note", 2)
    host = trio[0 if dying == "root" else 1]
    holder = ("import fcntl, sys, time; file = open(sys.argv[1], 'r+')\n"
              f"fcntl.{lock}(file, fcntl.LOCK_EX); print(); time.sleep(1000)")
    with python(holder, host / "note") as child, open(notes[2], "r+b") as heir:
        assert not gets(getattr(fcntl, lock), heir)
        if dying == "process":
            child.kill()
        else:
            host.crash()
        getattr(fcntl, lock)(heir, fcntl.LOCK_EX)


@pytest.mark.parametrize("mode", ["delete", "truncate", "persist", "memory", "off"])
def test_sqlite_with_a_rollback_journal_serves_all_hosts_at_once(trio, mode):
    counter = ("import sqlite3, sys; db = sqlite3.connect(sys.argv[1], isolation_level=None, timeout=60)\n"
               f"db.execute('pragma journal_mode={mode}')\n"
               "for _ in range(25): db.executescript('begin immediate; "
               "insert into t select max(n) + 1, randomblob(3000) from t; commit')")
    run("sqlite3", trio[0] / "db", "create table t(n, padding); create index i on t(n); insert into t values(0, '')")
    trio[0].wait("--everywhere")
    together(*(lambda peer=peer: run(sys.executable, "-c", counter, peer / "db") for peer in trio))
    for peer in trio:
        found = run("sqlite3", peer / "db", "pragma integrity_check; select count(*), max(n) from t").stdout
        assert found.split() == ["ok", "76|75"]


@pytest.mark.parametrize("mode", ["delete", "truncate", "persist", "wal"])
def test_sqlite_keeps_only_what_was_committed_when_a_host_dies_in_a_transaction(trio, mode):
    a, b, c = trio
    writer = ("import sqlite3, sys, time; db = sqlite3.connect(sys.argv[1], isolation_level=None)\n"
              "db.executescript(sys.argv[2]); print(); time.sleep(1000)")
    script = (f"pragma journal_mode={mode}; pragma cache_size=2; create table t(n, padding);"
              "insert into t select 1, randomblob(300000); begin; update t set n = 2, padding = randomblob(400000)")
    (b / "first").touch()
    shadowed(trio, "first", 2)
    with python(writer, b / "db", script):
        b.wait("--everywhere")
        b.crash()
        until(lambda: attribute(c / "db", "root") != "b", "a shadow takes over")
    for peer in (c, a):
        found = run("sqlite3", "-cmd", ".timeout 60000", peer / "db", "pragma integrity_check; select n from t").stdout
        assert found.split() == ["ok", "1"]


def test_sqlite_in_wal_mode_serves_one_host_at_a_time(trio):
    a, b, _ = trio
    with contextlib.closing(sqlite3.connect(a / "db", isolation_level=None)) as first:
        first.executescript("pragma journal_mode=wal; create table t(n); insert into t values(1)")
        with contextlib.closing(sqlite3.connect(a / "db")) as neighbour:
            assert neighbour.execute("select n from t").fetchall() == [(1,)]
        a.wait("--everywhere")
        with contextlib.closing(sqlite3.connect(b / "db", timeout=0)) as second:
            with pytest.raises(sqlite3.OperationalError, match="lock"):
                second.execute("select n from t")
        first.execute("insert into t values(2)")
    a.wait("--everywhere")
    with contextlib.closing(sqlite3.connect(b / "db")) as second:
        assert second.execute("select n from t").fetchall() == [(1,), (2,)]


def test_an_unmount_fails_the_calls_that_wait(trio, notes):
    with open(notes[0], "rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        with python("import fcntl, sys; file = open(sys.argv[1]); print()\n"
                    "try: fcntl.flock(file, fcntl.LOCK_EX)\n"
                    "except OSError: print('failed')", notes[1]) as child:
            until(lambda: waits_for_the_daemon(child), "it waits")
            trio[1].daemon.terminate()
            assert trio[1].exits() == 0
            assert child.stdout.readline() == "failed\n"
    assert not os.path.ismount(trio[1].dir)


def test_a_lock_taken_through_an_appending_descriptor_goes_with_it(notes):
    with open(notes[1], "r+b") as rival:
        with open(notes[0], "ab") as log:
            fcntl.lockf(log, fcntl.LOCK_EX)
            assert not gets(fcntl.lockf, rival)
        until(lambda: gets(fcntl.lockf, rival), "the lock is freed")


def test_a_child_that_inherits_a_log_does_not_wait_for_a_stopped_daemon(trio):
    with open(trio[0] / "log", "ab", buffering=0) as log:
        log.write(b"line\n")
        trio[0].freeze()
        run("true", pass_fds=[log.fileno()])
        trio[0].thaw()

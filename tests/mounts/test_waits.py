"""Calls that take long on a healthy volume: signals meanwhile, and crowds of waiters."""

import fcntl
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from files import MIB, arrives, write_synced
from shell import PATIENCE, run, until

WAITERS = 10_000
SAVE = """
import os, resource, signal, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
signal.signal(signal.SIGQUIT, signal.SIG_DFL)
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, float(sys.argv[2]), float(sys.argv[2]))
content, fd = sys.stdin.buffer.read(), os.open(sys.argv[1], os.O_WRONLY)
assert os.write(fd, content) == len(content)
os.fsync(fd)
signal.setitimer(signal.ITIMER_REAL, 0)  # Python drops its handlers as it exits.
"""
CROWD = """
import fcntl, os, resource, sys, threading
count = int(sys.argv[2])
resource.setrlimit(resource.RLIMIT_NOFILE, (count + 100, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
threading.stack_size(256 << 10)
served = []
def wait(fd):
    fcntl.flock(fd, fcntl.LOCK_EX)
    served.append(fd)
    os.close(fd)
threads = [threading.Thread(target=wait, args=[os.open(sys.argv[1], os.O_RDONLY)]) for _ in range(count)]
for thread in threads: thread.start()
print(flush=True)
for thread in threads: thread.join()
print(len(served))
"""


def waiting_threads(child):
    return sum("request_wait_answer" in (task / "wchan").read_text()
               for task in Path(f"/proc/{child.pid}/task").iterdir())


def start_saving(path, content, timer=0):
    child = subprocess.Popen([sys.executable, "-c", SAVE, path, str(timer)], stdin=subprocess.PIPE)
    with child.stdin:
        child.stdin.write(content)
    return child


def behind_a_slow_link(volume, mbit, *options):
    """A peer, and the root of the file "saved"."""
    a = volume.found()
    b = volume.join(*options)
    write_synced(a / "saved", b"")
    b.wait()
    b.host.limit(mbit)
    return b, a


@pytest.mark.parametrize("role", ["mirror", "edge"])
def test_a_timer_and_a_stop_do_not_fail_a_slow_save(volume, role):
    slow, root = behind_a_slow_link(volume, 2, "--role", role)
    content, before = os.urandom(MIB), slow.host.sent()
    with start_saving(slow / "saved", content, timer=0.1) as child:
        until(lambda: slow.host.sent() - before > MIB / 8, "the write is under way")
        child.send_signal(signal.SIGSTOP)
        child.send_signal(signal.SIGCONT)
        assert child.wait(PATIENCE) == 0
    arrives([root], "saved", content)


@pytest.mark.parametrize("role", ["mirror", "edge"])
def test_a_peer_whose_heartbeats_wait_behind_its_data_is_not_taken_for_lost(trio, volume, role):
    slow = volume.join("--role", role)
    write_synced(trio[0] / "saved", b"")
    slow.wait()
    slow.host.limit(2, queue="256k")
    content = os.urandom(2 * MIB)
    with start_saving(slow / "saved", content, timer=0.1) as child:
        assert child.wait(PATIENCE) == 0
    arrives(trio, "saved", content)
    assert f"{slow} is down" not in trio[0].log.read_text()


def test_a_write_may_take_longer_on_the_wire_than_the_write_timeout(volume):
    slow, root = behind_a_slow_link(volume, 2, "--write-timeout", "2s")
    content = os.urandom(MIB)
    write_synced(slow / "saved", content, "r+b")
    arrives([root], "saved", content)


@pytest.mark.parametrize("fatal, timer", [(signal.SIGKILL, 0.1), (signal.SIGTERM, 0.1), (signal.SIGTERM, 0),
                                          (signal.SIGQUIT, 0)])
def test_a_fatal_signal_ends_a_slow_call(volume, fatal, timer):
    """The kernel marks a thread as killed neither behind another signal nor for one that dumps core."""
    slow, root = behind_a_slow_link(volume, 1)
    before = slow.host.sent()
    with start_saving(slow / "saved", os.urandom(MIB), timer) as child:
        until(lambda: slow.host.sent() - before > MIB / 8, "the write is under way")
        child.send_signal(fatal)
        assert child.wait(PATIENCE) == -fatal
    assert (root / "saved").stat().st_size == 0


def test_ten_thousand_wait_for_one_lock_and_leave_another_free(trio):
    a, b, _ = trio
    for name in ("wanted", "free"):
        write_synced(a / name, b"")
    b.wait()
    with open(a / "wanted") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with subprocess.Popen([sys.executable, "-c", CROWD, b / "wanted", str(WAITERS)],
                              stdout=subprocess.PIPE) as crowd:
            try:
                crowd.stdout.readline()
                until(lambda: waiting_threads(crowd) == WAITERS, "all wait")
                run("flock", b / "free", "true")
                fcntl.flock(held, fcntl.LOCK_UN)
                assert int(crowd.stdout.readline()) == WAITERS
            finally:
                crowd.kill()

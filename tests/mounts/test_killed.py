"""A daemon is killed while a notifier waits for a kernel lock, and so keeps the mount's connection open.

Any mount on this machine ends such a notifier, so no other test may run beside these.
"""

import contextlib
import ctypes
import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from files import write_synced
from kernel import LIBC
from shell import PATIENCE, run, until
from volume import mounts_below

PTRACE_DETACH, PTRACE_SEIZE, PTRACE_INTERRUPT = 17, 0x4206, 0x4207
WAIT_FOR_THREADS_TOO = 0x40000000
# Once its input ends, it has a page read ahead, which stays locked meanwhile. It exits with the errno of the next call.
CALLER = """
import ctypes, os, sys
file = os.open(sys.argv[1], os.O_RDONLY)
print(file, flush=True)
sys.stdin.read()
os.posix_fadvise(file, 0, 0, os.POSIX_FADV_WILLNEED)
ctypes.CDLL(None, use_errno=True).fgetxattr(file, b"user.none", ctypes.create_string_buffer(999), ctypes.c_size_t(999))
os._exit(ctypes.get_errno())
"""


def about(thread, name):
    return Path(f"/proc/{thread}/{name}").read_text()


def call_arguments(thread):
    """Those of the system call in which a thread is blocked; else none."""
    return [int(word, 16) for word in about(thread, "syscall").split()[1:-2]]


def ptrace(request, thread):
    assert LIBC.ptrace(request, thread, None, None) == 0, os.strerror(ctypes.get_errno())


def stop_alone(thread):
    """Unlike SIGSTOP, this leaves the other threads running."""
    ptrace(PTRACE_SEIZE, thread)
    ptrace(PTRACE_INTERRUPT, thread)
    os.waitpid(thread, WAIT_FOR_THREADS_TOO)


def watchdog_of(peer):
    watchdog, = set(peer.host.pids()) - {peer.daemon.pid}
    return watchdog


@pytest.fixture
def blocked(volume):
    """A peer whose notifier waits for a page that the daemon has not filled, and a program that waits for the daemon.

    The lock of a directory would not do: newer kernels end a wait for it on SIGKILL.
    """
    a, b = volume.found(), volume.add_host()
    b.program = ["setsid", *b.program]
    b.mount("--join", a.invite())
    (a / "file").write_bytes(b"old")
    a.wait("--everywhere")
    notifiers = [int(thread) for thread in os.listdir(f"/proc/{watchdog_of(b)}/task")
                 if about(thread, "comm") == "copse-pages\n"]
    with contextlib.ExitStack() as at_end:
        caller = subprocess.Popen([sys.executable, "-c", CALLER, b / "file"], stdin=subprocess.PIPE,
                                  stdout=subprocess.PIPE)
        at_end.callback(caller.wait, PATIENCE)
        at_end.callback(caller.kill)
        file = int(at_end.enter_context(caller.stdout).readline())
        with contextlib.ExitStack() as stopped:
            for thread in notifiers:
                stop_alone(thread)
                stopped.callback(ptrace, PTRACE_DETACH, thread)
            write_synced(a / "file", b"new", "r+b")
            a.wait("--everywhere")
            b.report()  # It answers in a later turn than the one that gave the notifier its work.
            b.freeze()
            caller.stdin.close()
            until(lambda: call_arguments(caller.pid)[:4:3] == [file, 999], "the call waits")
        until(lambda: any("State:\tD" in about(thread, "status") for thread in notifiers), "a notifier waits for it")
        yield b, caller


def kill_both(peer):
    """Returns the threads of the watchdog that are left."""
    watchdog = watchdog_of(peer)
    os.kill(watchdog, signal.SIGKILL)
    peer.crash(detach=False)
    until(lambda: len(os.listdir(f"/proc/{watchdog}/task")) == 2, "only the first thread and the notifier are left")
    return [int(thread) for thread in os.listdir(f"/proc/{watchdog}/task") if int(thread) != watchdog]


def test_the_watchdog_outlives_a_kill_of_the_process_group(blocked):
    b, caller = blocked
    os.killpg(b.daemon.pid, signal.SIGKILL)
    assert caller.wait(PATIENCE) == errno.ECONNABORTED
    assert b.exits() == -signal.SIGKILL


@pytest.mark.parametrize("detached", [False, True])
def test_a_notifier_that_is_left_holds_nothing_of_the_store_and_the_next_mount_ends_it(blocked, detached):
    b, caller = blocked
    notifier, = kill_both(b)
    held = [os.readlink(link) for link in Path(f"/proc/{notifier}/fd").iterdir()]
    assert "/dev/fuse" in held and str(b.store) not in " ".join([*held, about(notifier, "maps")])
    if detached:
        run("umount", "--lazy", "--no-canonicalize", b.dir)
    b.launch()
    assert caller.wait(PATIENCE) == errno.ECONNABORTED
    until(b.answers, "b mounts")
    assert (b / "file").read_bytes() == b"new"


def test_umount_fails_the_calls_that_wait_on_a_dead_mount(blocked):
    b, caller = blocked
    kill_both(b)
    b.copse("umount", "--force", b.dir)
    assert caller.wait(PATIENCE) == errno.ECONNABORTED
    assert not mounts_below(b.dir)


def test_a_stopped_watchdog_still_ends_the_connection(volume):
    a = volume.found()
    os.kill(watchdog_of(a), signal.SIGSTOP)
    a.crash(detach=False)
    until(lambda: not a.host.pids(), "the watchdog ends")
    assert "not connected" in run("ls", a.dir, check=False).stderr


def test_a_daemon_that_loses_its_watchdog_says_so_and_ends(volume):
    a = volume.found()
    os.kill(watchdog_of(a), signal.SIGKILL)
    assert a.exits() == 1
    assert "copse-sentinel has been killed" in a.log.read_text()


def test_a_library_path_may_lead_into_the_mount(volume):
    a = volume.add_host()
    a.program = ["env", f"LD_LIBRARY_PATH={a.dir}/lib", *a.program]
    a.mount()
    assert not os.listdir(a.dir)

"""Stores on file systems of their own, which can fill up or hang."""

import errno
import os
import threading
from contextlib import contextmanager

import pytest

from files import MIB
from shell import PATIENCE, run

BLOCK = os.urandom(MIB)


def on_small_disk(volume, size, kind="tmpfs"):
    """A peer, not yet started, whose store lies on a tmpfs or an ext4 of so many MiB."""
    peer = volume.add_host()
    disk, image = volume.scratch / f"{peer}.disk", volume.scratch / f"{peer}.image"
    disk.mkdir()
    if kind == "tmpfs":
        run("mount", "-t", "tmpfs", "-o", f"size={size}m", "none", disk)
    else:
        run("mkfs.ext4", "-q", "-m", "0", "-b", "4096", image, f"{size}m")
        run("mount", "-o", "loop", image, disk)
    peer.store = disk / "store"
    return peer


def flushes(path):
    """How often the device under a path has been asked to flush its cache."""
    device = path.stat().st_dev
    with open(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat") as counters:
        return int(counters.read().split()[15])


def fill(path, block=BLOCK):
    """Append until there is no room, and return the bytes that were taken."""
    taken = 0
    with open(path, "ab", buffering=0) as file, pytest.raises(OSError) as caught:
        while taken < 1024 * MIB:
            taken += file.write(block)
    assert caught.value.errno == errno.ENOSPC
    return taken


@contextmanager
def frozen(disk):
    """A call on the mount of a blocked daemon may be beyond any signal, so a timer thaws the disk then."""
    hung = threading.Event()
    watchdog = threading.Timer(PATIENCE, lambda: (hung.set(), run("fsfreeze", "--unfreeze", disk)))
    try:
        run("fsfreeze", "--freeze", disk)
        watchdog.start()
        yield
    finally:
        watchdog.cancel()
        run("fsfreeze", "--unfreeze", disk, check=False)
    assert not hung.is_set(), "the daemon waited for its disk"

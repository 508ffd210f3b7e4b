"""A detached daemon whose store, and so its log, lies on a disk that hangs."""

import threading
from contextlib import contextmanager

from files import arrives, write_synced
from shell import PATIENCE, run, until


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


def hears(peer, other):
    return next(it["heard"] for it in peer.report()["volume"]["peers"] if it["name"] == other.name)


def test_a_daemon_goes_on_while_its_log_hangs_and_writes_the_lines_later(volume, scratch):
    a, b, c = volume.start(3)
    d, disk, image = volume.add_host(), scratch / "disk", scratch / "image"
    disk.mkdir()
    run("mkfs.ext4", "-q", image, "128m")
    run("mount", "-o", "loop", image, disk)
    d.store = disk / "store"
    d.copse(*d.mount_words("--join", a.invite()))
    write_synced(a / "note", b"kept")
    arrives([d], "note", b"kept")
    until(lambda: hears(d, c), "d hears c")
    log = d.store / "log"

    with frozen(disk):
        before = log.read_text()
        c.crash()
        until(lambda: not hears(d, c), "d misses c")
        c.mount()
        until(lambda: hears(c, d) and hears(d, c), "heartbeats pass on the new link")
        assert (d / "note").read_bytes() == b"kept"
        assert log.read_text() == before

    d.copse("umount", d.dir)
    later = log.read_text().removeprefix(before)
    assert later.index("link to c: down") < later.rindex("link to c: up") < later.rindex("stopped")

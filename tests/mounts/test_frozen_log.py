"""A detached daemon whose store, and so its log, lies on a disk that hangs."""

from disks import frozen, on_small_disk
from files import arrives, write_synced
from shell import until


def hears(peer, other):
    return next(it["heard"] for it in peer.report()["volume"]["peers"] if it["name"] == other.name)


def test_a_daemon_goes_on_while_its_log_hangs_and_writes_the_lines_later(volume):
    a, b, c = volume.start(3)
    d = on_small_disk(volume, 128, "ext4")
    d.copse(*d.mount_words("--join", a.invite()))
    write_synced(a / "note", b"kept")
    arrives([d], "note", b"kept")
    until(lambda: hears(d, c), "d hears c")
    log = d.store / "log"

    with frozen(d.store.parent):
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

"""Stores on small file systems of their own, which fill up."""

import errno

import pytest

from disks import BLOCK, fill, on_small_disk
from files import MIB, arrives, attribute, converge, names, shadowed, write_synced
from shell import run, until


@pytest.fixture(params=["tmpfs", "ext4"])
def small(request, volume):
    """Makes a peer, not yet started, whose store lies on a disk of so many MiB."""
    return lambda size: on_small_disk(volume, size, request.param)


def crowd_out(peer):
    """Another program takes all that is free on a store's disk."""
    filler = peer.store.parent / "filler"
    fill(filler)
    fill(filler, BLOCK[:4096])
    return filler


def takes(path, content):
    try:
        write_synced(path, content)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        return False
    return True


def test_a_full_disk_refuses_writes_keeps_what_it_took_and_recovers_when_files_go(small):
    a = small(96)
    a.mount()
    write_synced(a / "kept", BLOCK)
    for _ in range(2):
        taken = fill(a / "large")
        assert taken > 32 * MIB
        write_synced(a / "large", b"", "ab")
        a.crash()
        a.mount()
        assert (a / "large").read_bytes() == (BLOCK * 96)[:taken]
        (a / "large").unlink()
        until(lambda: a.report()["volume"]["free_bytes"] > 64 * MIB, "the room comes back")
    write_synced(a / "after", BLOCK * 20)
    assert (a / "kept").read_bytes() == BLOCK


def test_files_can_be_removed_from_a_disk_that_another_program_has_filled(small):
    a = small(128)
    a.mount()
    for number in range(600):  # What stays lies scattered among what goes, so room is needed to win room.
        (a / str(number)).write_bytes(BLOCK[:100_000])
    write_synced(a / "kept", BLOCK)
    crowd_out(a)
    until(lambda: not takes(a / "new", BLOCK), "writes are refused")
    for number in range(600):
        if number % 4:
            (a / str(number)).unlink()
    until(lambda: takes(a / "new", BLOCK * 8), "writes are taken again")
    a.umount()
    a.mount()
    assert all((a / str(number)).read_bytes() == BLOCK[:100_000] for number in range(0, 600, 4))
    assert (a / "kept").read_bytes() == BLOCK


def test_a_peer_starts_on_a_full_disk_and_writes_once_there_is_room(small):
    a = small(64)
    a.mount()
    write_synced(a / "kept", BLOCK)
    a.crash()
    filler = crowd_out(a)
    a.mount()
    assert (a / "kept").read_bytes() == BLOCK
    with pytest.raises(OSError) as caught:
        write_synced(a / "new", BLOCK)
    assert caught.value.errno == errno.ENOSPC
    filler.unlink()
    until(lambda: takes(a / "new", BLOCK), "writes are taken again")


@pytest.mark.parametrize("cause", ["the volume", "another program"])
def test_a_full_replica_holds_nobody_up_and_catches_up_by_itself(volume, small, cause):
    a, b = volume.start(2)
    c = small(64)
    c.mount("--join", a.invite())
    write_synced(a / "kept", BLOCK)
    shadowed(volume.peers, "kept", 2)
    filler = a / "large" if cause == "the volume" else crowd_out(c)

    write_synced(a / "large", BLOCK * (80 if cause == "the volume" else 12))
    write_synced(b / "later", BLOCK)
    arrives([a, b], "later", BLOCK)
    assert "c" not in names(a / "large", "shadows") and attribute(c / "kept", "state") != "current"
    assert (c / "kept").read_bytes() == BLOCK

    filler.unlink()
    arrives([c], "later", BLOCK)
    converge(volume.peers)
    shadowed(volume.peers, "kept", 2)
    until(lambda: takes(c / "own", BLOCK), "c takes writes again")


def test_a_replica_whose_disk_fails_stops_alone_and_comes_back(volume, trio):
    a, b, c = trio
    write_synced(c / "note", b"before")
    shadowed(volume.peers, "note", 2)
    run("prlimit", f"--pid={c.daemon.pid}", f"--fsize={MIB}")  # Writes to its store fail past this size.
    write_synced(a / "large", BLOCK * 4)
    assert c.exits() == 1 and "cannot write" in c.log.read_text()
    write_synced(b / "note", b"after")
    c.mount()
    arrives(volume.peers, "note", b"after")
    converge(volume.peers)

"""Peers that stop, join late and come back."""

import os
import threading

import pytest

from disks import flushes, on_small_disk
from files import MIB, arrives, converge, inventory, write_synced
from shell import run, sh, together, until

SOURCES = "/usr/include/linux"


def test_after_all_are_killed_at_once_each_reads_alone_and_together_they_write(trio):
    a, b, c = trio
    run("cp", "-a", SOURCES, b / "tree")
    write_synced(b / "mark", b"synced")
    before = inventory(b.dir)
    for peer in trio:
        peer.freeze()
    for peer in trio:
        peer.crash()

    b.mount()
    assert inventory(b.dir) == before
    a.mount()
    c.mount()
    assert converge(trio) == before
    write_synced(c / "mark", b"again")
    arrives(trio, "mark", b"again")


def test_a_lone_peer_keeps_synced_writes_and_mounts_over_its_dead_mount(volume):
    a = volume.found()
    for turn in range(3):
        write_synced(a / "log", b"%d\n" % turn, "ab")
        a.crash(detach=False)
        a.mount()
    assert (a / "log").read_text() == "0\n1\n2\n"


def test_a_peer_that_was_away_gets_only_the_difference_and_revives_nothing(trio):
    a, b, c = trio
    sh(f"cp -a {SOURCES} tree; head -c 32M /dev/urandom >large", cwd=a.dir)
    a.wait("--everywhere")
    c.umount()
    sh("rm tree/a*.h; mv tree moved; echo new >moved/new.h; echo patch | dd of=large bs=1M seek=9 conv=notrunc,fsync",
       cwd=a.dir)
    expected, before = inventory(a.dir), a.host.sent() + b.host.sent()
    c.mount()
    assert converge(trio) == expected
    assert a.host.sent() + b.host.sent() - before < 4 * MIB


def test_peers_join_and_catch_up_while_the_others_keep_writing(volume, trio):
    a, b, c = trio
    run("cp", "-a", SOURCES, a / "tree")
    c.crash()
    write_synced(a / "large", os.urandom(48 * MIB))
    caught_up = threading.Event()

    def churn(peer):
        turn = 0
        while not caught_up.wait(0.005):
            turn += 1
            (peer / f"{peer}.draft").write_bytes(os.urandom(turn * 977 % 50_000))
            (peer / f"{peer}.draft").rename(peer / f"{peer}.{turn % 20}")

    def arrive():
        try:
            c.mount()
            for peer in (c, volume.join(through=b)):
                peer.wait()
                assert (peer / "large").read_bytes() == (a / "large").read_bytes()
        finally:
            caught_up.set()
    together(arrive, lambda: churn(a), lambda: churn(b))
    converge(volume.peers)


def test_a_rolling_restart_shows_no_error_to_a_writer(trio):
    a, b, c = trio
    written = []

    def write_until(peer, done):
        while True:
            written.append(b"%d\n" % len(written))
            write_synced(peer / "log", written[-1], "ab")
            if done.is_set():
                return

    def restart(peer, done):
        try:
            peer.umount()
            peer.mount()
        finally:
            done.set()
    write_synced(a / "log", b"")
    for away, writer in ((a, b), (b, c), (c, a)):
        writer.wait()
        done = threading.Event()
        together(lambda: write_until(writer, done), lambda: restart(away, done))
    arrives(trio, "log", b"".join(written))


def test_peers_that_leave_cleanly_do_not_count_against_the_majority(trio):
    a, b, c = trio
    write_synced(a / "note", b"three")
    a.umount()
    b.umount()
    write_synced(c / "note", b"one")
    a.mount()
    b.mount()
    arrives(trio, "note", b"one")


def test_either_of_two_peers_can_be_away_while_the_other_writes(volume):
    pair = volume.start(2)
    for turn in range(4):
        away, staying = pair[turn % 2], pair[1 - turn % 2]
        away.umount()
        write_synced(staying / "note", b"%d" % turn)
        away.mount()
        arrives(pair, "note", b"%d" % turn)


def used(peer):
    """The bytes of its store. A segment may vanish under du, which then complains and still adds up the rest."""
    return int(run("du", "-s", "-B1", peer.store, check=False).stdout.split()[0])


def test_space_comes_back_when_files_are_overwritten_or_removed(trio):
    a, b, _ = trio
    block, kept = os.urandom(MIB), b""
    for _ in range(8):  # What stays lies scattered among what goes.
        write_synced(a / "overwritten", block * 10)
        write_synced(a / "removed", block * 10, "ab")
        kept += os.urandom(1000)
        write_synced(a / "kept", kept[-1000:], "ab")
    a.wait("--everywhere")
    assert all(used(peer) > 80 * MIB for peer in trio)
    (b / "removed").unlink()
    for peer in trio:
        until(lambda: used(peer) < 64 * MIB, f"the store of {peer} shrinks")
    b.crash()
    b.mount()
    arrives(trio, "kept", kept)
    arrives(trio, "overwritten", block * 10)


@pytest.mark.parametrize("role", ["mirror", "edge"])
def test_reading_a_change_flushes_a_replica_that_is_no_keeper(volume, role):
    """Writes go on all the while, since a store that is idle flushes by itself."""
    a, b = volume.found("--shadows", "0"), on_small_disk(volume, 256, "ext4")
    b.mount("--join", a.invite(), "--role", role)
    write_synced(a / "note", b"")
    before = flushes(b.store)

    def flushed_often():
        content = os.urandom(16)
        write_synced(a / "note", content, "r+b")
        arrives([b], "note", content)
        return flushes(b.store) - before > 60  # More than the commits of ext4, one in 5 s, can explain.

    until(flushed_often, "b flushes what it shows")

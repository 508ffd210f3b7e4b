"""Removing or stopping a peer that has the only copy of some files."""

import os

from disks import on_small_disk
from files import MIB, attribute, write_synced
from shell import until
from test_cli import failed
from test_monitoring import Terminal
from volume import COPSE

PARTIAL = ("--role", "partial")


def only_keeper_and_two_more(volume):
    """Three partial peers with no shadows, of which the first has the file "only". Returns its content too."""
    a, b, c = volume.found(*PARTIAL, "--shadows", "0"), volume.join(*PARTIAL), volume.join(*PARTIAL)
    content = os.urandom(24 * MIB)
    write_synced(a / "only", content)
    for peer in (b, c):
        peer.wait()
        until(lambda: all(row["voter"] for row in peer.report()["volume"]["peers"]), "all three vote")
    assert attribute(b / "only", "root") == "a" and attribute(b / "only", "state") == "absent"
    return a, b, c, content


def members(peer):
    return [row["name"] for row in peer.report()["volume"]["peers"]]


def test_remove_moves_the_only_copy_first_and_shows_its_progress(volume):
    a, b, c, content = only_keeper_and_two_more(volume)
    failed(b.copse("remove", "--now", b.dir, "a", check=False), "only keeper", "without --now")

    a.host.limit(4)
    terminal = Terminal(COPSE, "remove", b.dir, "a")
    terminal.expect(b"draining a: it still keeps 24")
    until(lambda: "a is being removed" in " ".join(c.report()["volume"]["problems"]), "health tells of the drain")
    assert "(draining)" in c.copse("peers", c.dir).stdout
    a.host.limit(10000)
    assert terminal.end().endswith(b"\r\033[K")
    assert members(b) == ["b", "c"]
    a.crash()
    assert (c / "only").read_bytes() == content


def test_a_drain_that_finds_no_room_is_called_off(volume):
    a, b = volume.found(*PARTIAL, "--shadows", "0"), on_small_disk(volume, 48)
    b.mount(*PARTIAL, "--join", a.invite())
    content = os.urandom(64 * MIB)
    write_synced(a / "only", content)
    failed(b.copse("remove", b.dir, "a", check=False), "stays a member", "make room")
    assert not any(row["draining"] for row in b.report()["volume"]["peers"]) and members(b) == ["a", "b"]
    assert (a / "only").read_bytes() == content


def test_umount_says_so_if_it_takes_the_only_copy_away(volume):
    a, b, _, content = only_keeper_and_two_more(volume)
    a.host.limit(4)  # The content cannot cross in the time that a stop is given.
    assert "only keeper" in a.copse("umount", a.dir).stderr and a.exits() == 0
    a.host.limit(10000)
    until(lambda: b.report()["volume"]["peers"][0]["state"] in ("down", "left"), "b misses a")
    failed(b.copse("remove", b.dir, "a", check=False), "only keeper")
    a.mount()
    assert (a / "only").read_bytes() == content


def test_umount_says_nothing_if_it_hands_over_or_is_the_last(volume):
    for peer in volume.start(2, "--shadows", "0"):
        write_synced(peer / peer.name, b"text")
        assert peer.copse("umount", peer.dir).stderr == "" and peer.exits() == 0

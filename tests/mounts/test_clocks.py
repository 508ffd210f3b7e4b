"""Wall clocks that jump by a year. Each daemon has its own, through skew.c."""

import fcntl
import os
import time

import pytest

from files import arrives, attribute, converge, shadowed, write_synced
from volume import COPSE

YEAR = 365 * 24 * 3600
either_way = pytest.mark.parametrize("jump", [YEAR, -YEAR], ids=["forward", "back"])


def set_clock(peer, offset):
    draft = peer.log.with_suffix(".draft")
    draft.symlink_to(str(offset))
    draft.rename(peer.log.with_suffix(".clock"))


@pytest.fixture
def add_peer(volume):
    """Returns a function that starts a peer whose clock is off by so many seconds."""
    def add(offset, *options):
        peer = volume.add_host()
        peer.program = ["env", f"LD_PRELOAD={COPSE.parent}/tests/mounts/libskew.so",
                        f"COPSE_SKEW={peer.log.with_suffix('.clock')}", COPSE]
        set_clock(peer, offset)
        peer.mount(*options)
        return peer
    return add


def is_off_by(peer, offset):
    """By the time that it gives a file of its own."""
    write_synced(peer / f"{peer}{offset}", b"now")
    return abs((peer / f"{peer}{offset}").stat().st_mtime - time.time() - offset) < 3600


@either_way
def test_a_jump_moves_no_root_drops_no_lock_and_the_last_write_still_wins(add_peer, jump):
    a = add_peer(0)
    trio = _, b, c = [a, *(add_peer(0, "--join", a.invite()) for _ in range(2))]
    write_synced(a / "note", b"0")
    shadowed(trio, "note", 2)
    epoch = attribute(a / "note", "epoch")
    with open(b / "note", "rb") as held, open(c / "note", "rb") as wanted:
        fcntl.flock(held, fcntl.LOCK_EX)
        for turn, (peer, offset) in enumerate([(a, jump), (b, -jump), (c, jump), (a, 0)]):
            set_clock(peer, offset)
            assert is_off_by(peer, offset)
            write_synced(peer / "note", b"%d" % (turn + 1))
            arrives(trio, "note", b"%d" % (turn + 1))
            with pytest.raises(BlockingIOError):
                fcntl.flock(wanted, fcntl.LOCK_EX | fcntl.LOCK_NB)
    for peer in trio:
        peer.wait()
        assert attribute(peer / "note", "epoch") == epoch and int(attribute(peer / "note", "staleness_ms")) < 180_000
        assert "down" not in peer.log.read_text()
    converge(trio)


@pytest.mark.parametrize("role", ["mirror", "edge"])
def test_a_change_bears_the_time_of_its_writer_and_not_of_its_root(add_peer, role):
    a = add_peer(-YEAR)
    b = add_peer(0, "--join", a.invite(), "--role", role)
    edits = {"written": lambda path: write_synced(path, b"new", "ab"), "cut": lambda path: os.truncate(path, 1),
             "touched": os.utime}
    for name in edits:
        write_synced(a / name, b"old")
    b.wait()
    began = time.time()
    for name, edit in edits.items():
        edit(b / name)
    (b / "made").mkdir()
    b.wait("--everywhere")
    for name in [*edits, "made", ""]:
        shown = (a / name).stat()
        assert began <= shown.st_mtime <= time.time() and began <= shown.st_ctime <= time.time(), name
    (a / "made").chmod(0o700)
    assert (a / "made").stat().st_ctime < began - YEAR / 2


@either_way
def test_members_restart_and_fail_over_with_clocks_years_apart(add_peer, jump):
    a = add_peer(0)
    trio = _, b, c = [a, *(add_peer(offset, "--join", a.invite()) for offset in (jump, -jump))]
    write_synced(a / "note", b"1")
    shadowed(trio, "note", 2)
    a.crash()
    write_synced(b / "note", b"2", "ab")
    set_clock(a, 2 * jump)
    a.mount()
    assert is_off_by(a, 2 * jump)
    write_synced(a / "note", b"3", "ab")
    arrives(trio, "note", b"123")
    assert not os.path.exists(a.store / "rescued")


@either_way
def test_a_jump_neither_ends_an_invitation_nor_prolongs_one(volume, add_peer, jump):
    a = add_peer(0)
    lasting, brief = a.invite("--expires", "1h"), a.invite("--expires", "1s")
    set_clock(a, jump)
    assert is_off_by(a, jump)
    time.sleep(1)
    late = volume.add_host()
    assert "expired" in late.copse(*late.mount_words("--join", brief), check=False).stderr
    assert is_off_by(add_peer(-jump, "--join", lasting), -jump)

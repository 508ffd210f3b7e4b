"""A build of this host beside one of another Debian, which links another libraft.

$COPSE_ROOT names a root in which tests/debian-root has built Copse. $COPSE_RELEASED may name a build of the last
release, which then founds the volume."""

import os
import re
from pathlib import Path

import pytest

from files import arrives, shadowed, write_synced
from shell import run
from volume import COPSE

LOG_LENGTH = 64  # Entries after which the council replaces its log with a snapshot.


def libraft_of(*ldd):
    return re.search(r"libraft\.so\.\d+", run(*ldd).stdout)[0]


@pytest.fixture
def builds():
    """The words that start this host's build, and the root's on its own libraries."""
    root = Path(os.environ["COPSE_ROOT"]).resolve()
    loader = next(root.glob("usr/lib/*-linux-gnu*/ld-linux*"))
    other = [loader, "--library-path", loader.parent, root / "home/tester/copse/build/copse"]
    assert libraft_of("ldd", COPSE) != libraft_of(loader, "--list", *other[1:])
    return [[COPSE], other]


@pytest.mark.parametrize("first", [0, 1], ids=["this host first", "the root first"])
@pytest.mark.parametrize("stop", ["crash", "umount"])
def test_peers_of_both_builds_fail_over_to_each_other_and_trade_stores(volume, builds, first, stop):
    released = os.environ.get("COPSE_RELEASED")
    peers = a, b, c = [volume.add_host() for _ in range(3)]
    a.program, b.program, c.program = [released] if released else builds[first], builds[first], builds[1 - first]
    a.mount()
    for peer in (b, c):
        peer.mount("--join", a.invite())

    written = b""
    for peer in (b, c, a, b, c, a):
        shadowed(peers, "", 2)
        others = [other for other in peers if other is not peer]
        getattr(peer, stop)()
        for other in others:
            line = f"{other} without {peer}\n".encode()
            other.wait()
            write_synced(other / "note", line, "ab")
            written += line
        for _ in range(LOG_LENGTH + 1):  # So that the stopped peer is sent a snapshot.
            others[0].invite("--expires", "1s")
        peer.program = builds[0] if peer.program == builds[1] else builds[1]
        peer.mount()
        arrives(peers, "note", written)

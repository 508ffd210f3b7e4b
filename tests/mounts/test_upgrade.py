"""Release 0.1.0 beside this one. $COPSE_RELEASED names its command; by default tests/build-release makes it."""

import fcntl
import hashlib
import os
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from files import MIB, arrives, converge, inventory, write_synced
from shell import run, until
from test_addresses import ALL, becomes_known, listed, meet, plug, unplug
from test_monitoring import METRICS_PORT, scrape
from volume import COPSE, PORT

IMPOSSIBLE = 77
BUILD_SECONDS = 1800
NO_VERSION = "share no protocol version"


@pytest.fixture(scope="module")
def released():
    if named := os.environ.get("COPSE_RELEASED"):
        return [Path(named).resolve()]
    built = run(Path(__file__).parents[1] / "build-release", check=False, timeout=BUILD_SECONDS)
    if built.returncode == IMPOSSIBLE:
        pytest.skip(built.stderr.strip())
    assert built.returncode == 0, built.stderr
    return [Path(built.stdout.strip())]


def start_old(volume, released, roles):
    for role in roles:
        token = ["--join", volume.peers[0].invite()] if volume.peers else []
        peer = volume.add_host()
        peer.program = released
        peer.mount("--role", role, *token)
    return list(volume.peers)


def restart(peer, program, *options):
    peer.umount()
    peer.program = program
    peer.mount(*options)
    until(lambda: peer.report()["volume"]["standing"] == "writable", f"{peer} is back")


def level(peer):
    return peer.report()["volume"]["level"]


def holding_back(peer):
    return {other["name"] for other in peer.report()["volume"]["peers"] if other["holds_level_back"]}


def contents(store):
    """Opening a store may touch LMDB's table of readers."""
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in store.rglob("*")
            if path.is_file() and path.name != "lock.mdb"}


def is_locked(path):
    with open(path) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


@contextmanager
def working(peer, lines):
    """Hold a lock on `peer` and append synced lines under it. No call may fail."""
    stop, failures = threading.Event(), []

    def append():
        try:
            while not stop.wait(0.01):
                line = b"%d\n" % len(lines)
                write_synced(peer / "log", line, "ab")
                lines.append(line)
        except OSError as error:
            failures.append(error)

    with open(peer / "lock") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        writer = threading.Thread(target=append)
        writer.start()
        try:
            yield
            before = len(lines)
            until(lambda: failures or len(lines) > before, "the writer goes on")
        finally:
            stop.set()
            writer.join()
    assert not failures


def test_a_volume_of_all_roles_is_upgraded_one_peer_at_a_time_beside_a_writer(volume, released):
    peers = start_old(volume, released, ["mirror", "mirror", "mirror", "partial", "edge", "witness"])
    a, b, c, partial, edge, witness = peers
    users, lines = peers[:-1], []
    (b / "tree").mkdir()
    (a / "lock").touch()
    (a / "log").touch()
    converge(users)
    write_synced(partial / "tree/large", os.urandom(3 << 20))
    (edge / "tree/link").symlink_to("large")
    converge(users)
    tree = inventory(a / "tree")

    order = [b, edge, a, witness, partial, c]
    for done, peer in enumerate(order, 1):
        worker, rival = (a, b) if peer is c else (c, a if peer is b else b)
        with working(worker, lines):
            restart(peer, [COPSE], *(["--metrics", f":{METRICS_PORT}"] if peer is b else []))
            if peer is c:
                for each in peers:
                    until(lambda: level(each) == 2, f"the level rises on {each}")
            assert is_locked(rival / "lock")
        arrives(users, "log", b"".join(lines))
        until(lambda: holding_back(b) == {old.name for old in order[done:]}, "b names the old peers")
        samples = scrape(b)
        assert samples["copse_level"] == 1 + (peer is c) and samples["copse_newest_level"] == 2
        assert samples['copse_peer_holds_level_back{peer="c"}'] == (peer is not c)
        assert ("c (older release)" in b.copse("status", b.dir, check=False).stdout) == (peer is not c)
        assert b.copse("peers", b.dir).stdout.count("holds it back") == len(order) - done

    converge(users)
    assert inventory(edge / "tree") == tree
    for peer in peers:
        until(lambda: peer.report()["volume"]["health"] == "ok", f"{peer} is well")


def test_a_peer_goes_back_until_the_level_rises(volume, released):
    peers = a, b, c = start_old(volume, released, ["mirror"] * 3)
    for turn, (peer, program) in enumerate([(a, [COPSE]), (a, released), (b, [COPSE]), (c, [COPSE]), (b, released),
                                            (a, [COPSE]), (c, released), (a, released)]):
        restart(peer, program)
        write_synced(peer / "note", b"%d" % turn)
        arrives(peers, "note", b"%d" % turn)


def test_once_the_level_has_risen_the_old_release_is_refused_and_harms_nothing(volume, released, scratch):
    a, b, away = start_old(volume, released, ["mirror", "mirror", "edge"])
    write_synced(a / "note", b"old")
    restart(away, [COPSE])
    away.umount()
    for peer in (a, b):
        restart(peer, [COPSE])
    for peer in (a, b):
        until(lambda: level(peer) == 2, f"the level rises on {peer}")

    b.umount()
    before = contents(b.store)
    for words in (b.mount_words(), ["export", b.store, scratch / "out"]):
        refused = b.host.run(*released, *words, check=False)
        assert refused.returncode == 1 and "format 2 is newer" in refused.stderr
    assert contents(b.store) == before
    b.mount()

    newcomer = volume.add_host()
    refused = newcomer.host.run(*released, *newcomer.mount_words("--join", a.invite()), check=False)
    assert refused.returncode == 1 and NO_VERSION in refused.stderr
    assert len(a.report()["volume"]["peers"]) == 3

    away.program = released  # Its store has not heard of the level.
    away.mount()
    until(lambda: NO_VERSION in away.log.read_text(), "the old edge says why it has no link")
    until(lambda: f"link to {away}: refused" in a.log.read_text(), "a says so too")
    restart(away, [COPSE])
    write_synced(away / "note", b", new", "ab")
    arrives([a, b, away], "note", b"old, new")


def reboot(peer):
    """The address comes after the mount."""
    peer.umount()
    unplug(peer)
    peer.mount(*ALL)
    plug(peer)


def test_a_volume_that_the_old_release_stranded_is_healed_by_a_token(volume, released):
    peers = a, b, c = start_old(volume, released, 3 * ["mirror"])
    write_synced(a / "kept", b"kept")
    for peer in peers:
        reboot(peer)
        until(lambda: all(listed(peer, other) == f"127.0.0.1:{PORT}" for other in peers), f"{peer} loses its address")
    for peer in peers:
        peer.umount()
        peer.program = [COPSE]
    a.mount(*ALL)
    for peer in (b, c):
        peer.mount(*ALL, "--join", a.invite("--addresses"))
    meet(peers, b"healed")
    arrives(peers, "kept", b"kept")
    for peer in peers:
        becomes_known(peer, *peers)


def test_one_new_peer_keeps_old_ones_in_touch_through_reboots(volume, released):
    peers = a, b, c = start_old(volume, released, 3 * ["mirror"])
    c.program = [COPSE]
    for number, peer in enumerate(2 * [c, a, b]):
        reboot(peer)
        meet(peers, b"%d" % number)
    unplug(c)
    plug(c, "192.0.2.103")
    becomes_known(c, a, b)


def test_an_old_peer_goes_along_with_new_keys(volume, released):
    a, = start_old(volume, released, ["mirror"])
    b = volume.join("--verbose")
    content = os.urandom(MIB) * 260
    write_synced(a / "large", content)
    arrives([b], "large", content)
    until(lambda: "renewing its keys" in b.log.read_text(), "b asks for new keys")
    meet([a, b], b"after")
    assert "Protocol error" not in a.log.read_text() + b.log.read_text()


def test_a_bare_mount_finds_the_store_of_an_old_daemon_that_was_just_stopped(volume, released):
    a, = start_old(volume, released, ["mirror"])
    write_synced(a / "note", b"kept")
    a.umount()
    a.copse("mount", a.dir)
    assert (a / "note").read_bytes() == b"kept"

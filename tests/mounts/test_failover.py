"""Crashes, freezes and partitions."""

import errno
import os
import random
import threading
from contextlib import contextmanager

import pytest

from files import arrives, attribute, converge, names, shadowed, write_synced
from shell import together, until
from trees import settled_tree


@contextmanager
def opened(directory):
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def share(maker, peers, name, content):
    write_synced(maker / name, content)
    arrives(peers, name, content)
    shadowed(peers, name, 2)


def test_a_shadow_takes_over_unseen_and_each_write_takes_effect_once(volume, trio):
    a, b, c = trio
    share(a, trio, "log", b"")
    epoch, under_way = int(attribute(b / "log", "epoch")), threading.Event()
    lines = [b"%d\n" % n for n in range(200)]

    def write():
        for n, line in enumerate(lines):
            write_synced((b, c)[n % 2] / "log", line, "ab")
            if n == 5:
                under_way.set()

    def fail():
        assert under_way.wait(60)
        a.freeze()
        volume.partition(a)
        a.crash()
    together(write, fail)
    arrives([b, c], "log", b"".join(lines))
    until(lambda: attribute(b / "log", "root") != "a", "a shadow is the root")
    assert int(attribute(b / "log", "epoch")) > epoch

    volume.heal()
    a.mount()
    arrives([a], "log", b"".join(lines))


def test_orphans_rejoin_with_their_subtrees_and_the_root_refills_its_shadows(volume):
    peers = volume.start(9, "--degree", "2")
    root = peers[0]
    share(root, peers, "note", b"one")
    deepest = max(settled_tree(peers, "note", degree=2, height=3).values(), key=len)
    dead = [volume[name] for name in deepest[:2]]
    volume.partition(*dead)
    for peer in dead:
        peer.crash()

    alive = [peer for peer in peers if peer not in dead]
    write_synced(root / "note", b"two")
    arrives(alive, "note", b"two")
    settled_tree(alive, "note", degree=2, height=4)
    until(lambda: len(set(names(root / "note", "shadows")) - set(deepest[:2])) == 2, "two live shadows")


def test_a_minority_cannot_sync_and_says_whom_it_waits_for(volume):
    trio = a, b, c = volume.start(3, "--write-timeout", "2s")
    share(a, trio, "note", b"before")
    volume.partition(a)
    with pytest.raises(OSError) as refusal:
        write_synced(a / "note", b"minority")
    assert refusal.value.errno in (errno.EROFS, errno.EIO)
    write_synced(b / "note", b"majority")

    with pytest.raises(OSError) as refusal:
        (a / "directory").mkdir()
    assert refusal.value.errno == errno.EROFS
    assert a.awaited() == ["b", "c"]

    volume.heal()
    arrives(trio, "note", b"majority")
    assert list(converge(trio)) == ["note"]


@pytest.mark.parametrize("lost", ["ab ac", "ba ca"], ids=["mute", "deaf"])
def test_a_root_that_is_cut_off_one_way_is_replaced(volume, trio, lost):
    a, b, _ = trio
    share(a, trio, "log", b"1")
    volume.drop(*((volume[sender], volume[receiver]) for sender, receiver in lost.split()))
    write_synced(b / "log", b"2", "ab")
    volume.heal()
    arrives(trio, "log", b"12")


def test_a_frozen_root_cannot_undo_what_its_successor_accepted(trio):
    a, b, _ = trio
    share(a, trio, "log", b"1")
    with open(a / "log", "ab", buffering=0) as stale:
        a.freeze()
        write_synced(b / "log", b"2", "ab")
        a.thaw()
        stale.write(b"3")
        os.fsync(stale.fileno())
    arrives(trio, "log", b"123")


def test_a_returning_root_rescues_the_writes_that_the_volume_lost(volume, trio):
    a, b, _ = trio
    (a / "papers").mkdir()
    share(a, trio, "papers/draft", b"shared, ")
    with open(a / "papers/draft", "ab", buffering=0) as draft:
        # Until its lease runs out, the root accepts what its shadows never get.
        volume.partition(a)
        draft.write(b"then lost")
    write_synced(b / "papers/draft", b"then kept", "ab")

    volume.heal()
    arrives(trio, "papers/draft", b"shared, then kept")
    until(lambda: [path.read_bytes() for path in a.store.glob("rescued/*/papers/draft")] == [b"shared, then lost"],
          "the lost content is rescued")
    until(lambda: a.report()["volume"]["rescued_files"] == 1, "copse status tells of it")


def test_lost_writes_are_reported_only_to_descriptors_with_writes_that_were_not_synced(volume, trio):
    a, b, _ = trio
    share(a, trio, "draft", b"shared")
    with open(a / "draft", "ab", buffering=0) as careful, open(a / "draft", "ab", buffering=0) as hasty:
        careful.write(b", synced")
        os.fsync(careful.fileno())
        volume.partition(a)
        hasty.write(b", lost")
        write_synced(b / "draft", b", kept", "ab")
        volume.heal()
        arrives(trio, "draft", b"shared, synced, kept")

        os.fsync(careful.fileno())
        with pytest.raises(OSError) as caught:
            os.fsync(hasty.fileno())
        assert caught.value.errno == errno.EIO
        os.fsync(hasty.fileno())


def test_a_lost_rename_is_reported_once_by_the_fsync_of_each_directory_that_it_changed(volume, trio):
    a, b, _ = trio
    for name in ("from", "to", "synced"):
        (a / name).mkdir()
    share(a, trio, "synced/note", b"kept")
    share(a, trio, "from/draft", b"new")
    with opened(a / "to") as early, opened(a / "to") as also_early:
        volume.partition(a)
        os.rename(a / "from/draft", a / "to/file")
        write_synced(b / "to/other", b"x")
        volume.heal()
        arrives(trio, "to/other", b"x")
        until(lambda: a.report()["volume"]["standing"] == "writable", "a is back")
        assert os.listdir(a / "from") == ["draft"]

        with opened(a / "from") as late, opened(a / "synced") as unchanged:
            os.fsync(unchanged)
            for directory in (early, also_early, late):
                with pytest.raises(OSError) as caught:
                    os.fsync(directory)
                assert caught.value.errno == errno.EIO
                os.fsync(directory)


def test_two_mirrors_and_a_witness_survive_the_crash_of_either_mirror(volume):
    pair = volume.start(2)
    witness = volume.join("--role", "witness")
    secret = os.urandom(1000)
    write_synced(pair[0] / "note", secret)
    for dying, staying in (pair, pair[::-1]):
        shadowed(pair, "note", 1)
        shadowed(pair, "", 1)
        dying.crash()
        secret += b"more"
        write_synced(staying / "note", b"more", "ab")
        dying.mount()
        arrives(pair, "note", secret)
    assert not any(secret[:100] in path.read_bytes() for path in witness.store.rglob("*") if path.is_file())


def test_a_storm_of_faults_loses_no_synced_write_and_repeats_none(volume):
    peers = volume.start(5)
    for peer in peers:
        share(peer, peers, f"{peer}.log", b"")
    dice, calm, synced = random.Random(1), threading.Event(), {peer: [] for peer in peers}

    def write(peer):
        turn = 0
        while not calm.wait(0.01):
            turn += 1
            line = f"{peer}{turn}"
            try:  # With no O_CREAT, since the mount point of a dead peer is a plain directory.
                with open(os.open(peer / f"{peers[turn % 5]}.log", os.O_WRONLY | os.O_APPEND), "wb", 0) as log:
                    log.write(f"{line}\n".encode())
                    os.fsync(log.fileno())
                synced[peer].append(line)
            except OSError as error:
                assert error.errno in (errno.EROFS, errno.EIO, errno.ENOENT, errno.ENOTCONN, errno.ECONNABORTED)

    def progress(among):
        goals = {peer: len(synced[peer]) + 5 for peer in among}
        until(lambda: all(len(synced[peer]) >= goal for peer, goal in goals.items()), f"{among} sync writes")

    def strike(kind, victims):
        harm, mend = {
            "kill": (lambda peer: peer.crash(), lambda peer: peer.mount()),
            "freeze": (lambda peer: peer.freeze(), lambda peer: peer.thaw()),
            "cut": (lambda _: volume.partition(*victims), lambda _: volume.heal()),
        }[kind]
        for peer in victims:
            harm(peer)
        try:
            progress([peer for peer in peers if peer not in victims])
        finally:
            for peer in victims:
                mend(peer)
        progress(peers)
        for peer in peers:  # The next blow must leave each file a keeper.
            shadowed([peer], f"{peer}.log", 2)

    def storm():
        try:
            for count in (1, 2):
                for kind in ("kill", "freeze", "cut"):
                    strike(kind, dice.sample(peers, count))
        finally:
            calm.set()
    together(storm, *(lambda peer=peer: write(peer) for peer in peers))
    converge(peers)
    lines = [line for peer in peers for line in (peers[0] / f"{peer}.log").read_text().split()]
    assert len(lines) == len(set(lines))
    assert set(sum(synced.values(), [])) <= set(lines)

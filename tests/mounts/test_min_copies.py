"""The volume's least number of copies: who sets it, and what it promises."""

import errno
import itertools
import os

import pytest

from files import arrives, attribute, shadowed, write_synced
from shell import run, until
from test_cli import AS_NOBODY, failed, first_start_fails
from test_posix_files import error_of

NAME = "user.copse.policy.min_copies"


def min_copies(peer):
    return int(attribute(peer.dir, "policy.min_copies"))


def test_only_the_owner_sets_it_and_only_on_the_top_directory(trio):
    a, b, _ = trio
    (a / "inner").mkdir()
    assert error_of(os.setxattr, a / "inner", NAME, b"2") == errno.EINVAL
    for value in (b"", b"0", b"two", b"-1", b"2\0\0x", b"4", b"5"):  # Three peers cannot keep four copies.
        assert error_of(os.setxattr, a.dir, NAME, value) == errno.EINVAL
    a.dir.chmod(0o777)
    assert "not permitted" in run(*AS_NOBODY, "setfattr", "-n", NAME, "-v", "2", a.dir, check=False).stderr
    assert min_copies(a) == 1

    os.setxattr(b.dir, NAME, b"2")
    assert min_copies(b) == 2 and f'{NAME}="2"' in run("getfattr", "-d", b.dir).stdout
    until(lambda: min_copies(a) == 2 and a.report()["volume"]["min_copies"] == 2, "a learns of it")
    assert error_of(os.setxattr, a.dir, NAME, b"3", os.XATTR_CREATE) == errno.EEXIST
    assert error_of(os.setxattr, a / "inner", "user.copse.policy.shadows", b"0") == errno.EINVAL
    assert "not permitted" in run(*AS_NOBODY, "setfattr", "-x", NAME, a.dir, check=False).stderr


def test_removing_it_goes_back_to_the_founders_default(volume):
    a, _, _ = volume.start(3, "--min-copies", "2")
    edge = volume.join("--role", "edge")
    assert error_of(os.removexattr, a.dir, NAME) == errno.ENODATA
    os.setxattr(edge.dir, NAME, b"3")
    until(lambda: min_copies(a) == 3, "a learns of it")
    os.removexattr(a.dir, NAME)
    assert min_copies(a) == 2


def test_the_option_is_the_founders_and_must_fit_the_shadows(volume):
    a, b = volume.add_host(), volume.add_host()
    first_start_fails(a, ["--min-copies", "5"], "--min-copies", "1 to 4")
    first_start_fails(a, ["--min-copies", "3", "--shadows", "1"], "--min-copies 3", "--shadows 2 or more")
    a.mount("-o", "min_copies=2")
    first_start_fails(b, ["--join", a.invite(), "--min-copies", "2"], "--min-copies", "founder")
    a.umount()
    failed(a.copse(*a.mount_words("--min-copies", "1"), check=False), "founded with another --min-copies")
    a.mount("--min-copies", "2")
    assert min_copies(a) == 2


def test_no_fsync_succeeds_on_one_disk(volume):
    a = volume.found("--min-copies", "2", "--write-timeout", "2s")
    assert error_of(write_synced, a / "note", b"text") == errno.EIO
    report = a.report()["volume"]
    assert report["health"] == "failing" and "fsync fails" in " ".join(report["problems"])

    b = volume.join()
    volume.join("--role", "witness")
    shadowed([a, b], "note", 1)
    write_synced(a / "note", b"kept")
    failed(a.copse("remove", a.dir, "b", check=False), "too few peers", "min_copies")

    b.umount()
    assert error_of(write_synced, a / "note", b"more", "ab") == errno.EIO
    until(lambda: "bring back b" in " ".join(a.report()["volume"]["problems"]), "health names b")


@pytest.mark.parametrize("back", list(itertools.combinations(range(3), 2)), ids=["first two", "ends", "last two"])
@pytest.mark.parametrize("order", ["abc", "cba"])
def test_any_two_of_three_stopped_servers_write_again(volume, order, back):
    peers = volume.start(3, "--min-copies", "2")
    for peer in peers:
        write_synced(peer / peer.name, b"1")
        arrives(peers, peer.name, b"1")
        shadowed(peers, peer.name, 2)
    until(lambda: all(row["voter"] for row in peers[0].report()["volume"]["peers"]), "all three vote")
    for name in order:
        volume[name].umount()

    pair = [volume[order[place]] for place in back]
    for peer in pair:
        peer.mount()
    for peer in pair:
        until(lambda: peer.report()["volume"]["standing"] == "writable", f"{peer} can write")
    for name in order:
        write_synced(pair[0] / name, b"2", "ab")
        arrives(pair, name, b"12")

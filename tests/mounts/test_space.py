"""What df tells of a volume, and what fallocate refuses."""

import errno
import os

import pytest

from disks import BLOCK, on_small_disk
from files import MIB, shadowed, write_synced
from shell import run, until


def used(path):
    space = os.statvfs(path)
    return (space.f_blocks - space.f_bfree) * space.f_frsize


def free(path):
    space = os.statvfs(path)
    return space.f_bavail * space.f_frsize


def files(path):
    space = os.statvfs(path)
    return space.f_files - space.f_ffree


def start_small(volume, sizes, *options, role="mirror"):
    """Peers on disks of so many MiB. The options are the founder's."""
    peers = [on_small_disk(volume, size) for size in sizes]
    peers[0].mount("--role", role, *options)
    for peer in peers[1:]:
        peer.mount("--role", role, "--join", peers[0].invite())
    return peers


@pytest.mark.parametrize("role", ["mirror", "partial", "edge", "witness"])
def test_df_tells_every_peer_what_the_volume_holds_and_what_its_smallest_copy_has_room_for(volume, role):
    a, _ = start_small(volume, [96, 400])
    c = volume.join("--role", role, *["--cache-size", "1M"] * (role in ("partial", "edge")))
    before = files(a.dir)
    write_synced(a / "note", BLOCK * 8)
    until(lambda: used(c.dir) == 8 * MIB and files(c.dir) == before + 1, "c counts the file")
    until(lambda: 32 * MIB < free(c.dir) < 88 * MIB, "c knows the room of a")
    assert str(c.dir) in run("df", c.dir).stdout
    assert c.report()["volume"]["space"]["bytes"] == 8 * MIB


def test_what_df_calls_free_can_be_written_and_fallocate_refuses_more(volume):
    a, b = peers = start_small(volume, [96, 400])
    shadowed(peers, "", 1)
    until(lambda: 0 < free(b.dir) < 96 * MIB, "b knows the room of a")
    with open(b / "image", "wb") as image:
        with pytest.raises(OSError) as caught:
            os.posix_fallocate(image.fileno(), 0, 100 * MIB)
        assert caught.value.errno == errno.ENOSPC and os.fstat(image.fileno()).st_size == 0
        os.posix_fallocate(image.fileno(), 0, 16 * MIB)
    content = BLOCK * (free(b.dir) // MIB * 3 // 4)
    write_synced(b / "image", content)
    a.wait()
    assert (a / "image").read_bytes() == content


def test_df_follows_the_copies_that_a_directory_asks_for(volume):
    a, _, _ = start_small(volume, [96, 96, 96], role="partial")
    (a / "single").mkdir()
    os.setxattr(a / "single", "user.copse.policy.shadows", b"0")
    until(lambda: 0 < 2 * free(a.dir) < free(a / "single"), "one copy has more room than three")

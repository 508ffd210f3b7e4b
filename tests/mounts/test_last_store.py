"""`copse mount DIR` with no --store brings back the volume that was there, or says why it cannot."""

import ctypes
import os
import shutil

import pytest

from files import write_synced
from shell import run
from test_cli import NOBODY, failed
from volume import mounts_below

RECORD = "user.copse.store"


@pytest.fixture
def a(volume):
    """The founder of a volume that holds a note."""
    peer = volume.found()
    write_synced(peer / "note", b"kept")
    assert "founded a new, empty volume" in peer.log.read_text()
    return peer


def comes_back(peer, directory, **options):
    assert not peer.copse("mount", directory, **options).stderr
    assert (peer / "note").read_bytes() == b"kept"
    peer.copse("umount", peer.dir)


def test_the_store_is_found_under_any_spelling_of_the_directory(a, scratch):
    a.umount()
    (scratch / "link").symlink_to(a.dir)
    for spelling in (a.dir, "a/", "./link", f"{a.store}/../a/."):
        comes_back(a, spelling, cwd=scratch)
    a.dir = a.dir.rename(scratch / "renamed")
    comes_back(a, a.dir)
    assert not (scratch / "data").exists()


def test_the_store_is_found_with_another_home_or_none_that_can_be_written(a, scratch):
    a.umount()
    others = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
    (scratch / "theirs").mkdir()
    os.chown(scratch / "theirs", NOBODY, NOBODY)
    for home in ("/proc", scratch / "missing", scratch / "theirs"):
        comes_back(a, a.dir, env={**others, "HOME": str(home)})
    assert not (scratch / "missing").exists() and not os.listdir(scratch / "theirs")


def test_the_store_is_found_when_the_directory_is_made_anew(a):
    a.umount()
    a.dir.rmdir()
    a.dir.mkdir()
    comes_back(a, a.dir)


@pytest.mark.parametrize("end", ["umount", "crash"])
def test_the_store_of_a_daemon_that_recorded_none_is_found(a, scratch, end):
    shutil.rmtree(scratch / "state")
    run("unshare", "--mount", "sh", "-ec", f"umount -il {a.dir}; setfattr -x {RECORD} {a.dir}")
    if end == "umount":
        a.umount()
    else:
        a.crash(detach=False)
    comes_back(a, a.dir)


def test_umount_does_not_open_a_directory_that_takes_no_attribute(volume):
    """Such is an automount point, where opening it would mount the volume again."""
    a, libc, in_open = volume.add_host(), ctypes.CDLL(None), 0x20
    run("mount", "-t", "ramfs", "none", a.dir)
    with open(libc.inotify_init1(os.O_NONBLOCK), "rb", buffering=0) as events:
        assert libc.inotify_add_watch(events.fileno(), bytes(a.dir), in_open) > 0
        a.copse(*a.mount_words())
        assert events.read()
        a.copse("umount", a.dir)
        assert not events.read()


def test_a_store_that_has_gone_is_made_anew_only_if_it_is_named(a, scratch):
    token = a.invite()
    a.umount()
    shutil.rmtree(a.store)
    for options in ([], ["--join", token]):
        failed(a.copse("mount", a.dir, *options, check=False), str(a.store), "has gone", "--store")
    assert not a.store.exists() and not (scratch / "data").exists() and not mounts_below(a.dir)
    assert "founded a new, empty volume" in a.copse(*a.mount_words()).stderr


@pytest.mark.parametrize("below", ["", "copse/store"], ids=["the whole disk", "a directory on it"])
def test_a_store_on_a_disk_that_is_not_mounted_is_never_made_anew(volume, scratch, below):
    a, disk, backing = volume.add_host(), scratch / "disk", scratch / "backing"
    disk.mkdir()
    backing.mkdir()
    run("mount", "--bind", backing, disk)
    a.store = disk / below
    a.mount()
    write_synced(a / "note", b"kept")
    a.umount()
    run("umount", disk)
    for words in (["mount", a.dir], a.mount_words()):
        failed(a.copse(*words, check=False), f"its disk is not mounted on {disk}")
    assert not os.listdir(disk)
    run("mount", "--bind", backing, disk)
    comes_back(a, a.dir)


def test_a_peer_whose_disk_is_lost_joins_anew_with_the_same_paths(a, volume):
    b = volume.add_host()
    b.store.mkdir()
    run("mount", "-t", "tmpfs", "none", b.store)
    b.mount("--join", a.invite())
    b.umount()
    run("umount", b.store)
    a.copse("remove", a.dir, "b")
    b.mount("--join", a.invite())
    assert (b / "note").read_bytes() == b"kept"


def test_a_directory_that_has_had_two_stores_gets_the_later_and_says_so(volume):
    a = volume.add_host()
    a.copse("mount", a.dir, "--name", "a")
    first = a.report()["volume"]["store"]
    a.copse("umount", a.dir)
    assert f"before are in the store {first}" in a.copse(*a.mount_words()).stderr
    a.copse("umount", a.dir)
    assert f"--store {first}" in a.copse("mount", a.dir).stderr
    assert a.report()["volume"]["store"] == str(a.store)


def test_a_mount_that_fails_leaves_the_records_as_they_were(a, volume, scratch):
    """Only the kernel refuses this option, so all else has been done by then."""
    b = volume.add_host()
    a.umount()
    for peer in (a, b):
        failed(peer.copse("mount", peer.dir, "--store", scratch / "other", "-o", "blksize=512", check=False),
               "mount failed")
    comes_back(a, a.dir)
    assert "founded a new, empty volume" in b.copse("mount", b.dir).stderr


def test_a_record_that_another_user_can_have_made_is_not_followed(a, scratch):
    a.umount()
    os.chown(a.dir, NOBODY, NOBODY)
    comes_back(a, a.dir)
    os.setxattr(a.dir, RECORD, b"/else\x1bwhere")
    failed(a.copse("mount", a.dir, check=False), r"/else\x1bwhere", "another user")
    shutil.rmtree(scratch / "state")
    failed(a.copse("mount", a.dir, check=False), "another user")


def test_root_does_not_take_over_the_store_of_a_user_unasked(a):
    """Root has a record of it once it has unmounted it. The files that root would add would shut the user out."""
    a.umount()
    run("chown", "-R", NOBODY, a.store)
    failed(a.copse("mount", a.dir, check=False), str(a.store), "belongs to another user", "--store")
    os.chown(a.store / "key", 0, 0)
    comes_back(a, a.dir)


def test_a_mount_says_so_if_its_store_can_be_recorded_nowhere(volume):
    a = volume.add_host()
    run("mount", "--bind", "-o", "ro", a.dir, a.dir)
    said = a.copse(*a.mount_words(), env={**os.environ, "XDG_STATE_HOME": "/proc/state"}).stderr
    assert f"give --store {a.store} at each mount" in said and a.answers()

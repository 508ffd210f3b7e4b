"""Damaged content is never served, and is repaired from another replica. So is a replica that differs silently."""

import ctypes
import errno
import json
import os

import pytest

from files import MIB, write_synced
from shell import until

CONTENT = os.urandom(3 * MIB)


def damage(peer, how):
    """Harm the file that holds the content in a stopped peer's store."""
    sample = CONTENT[MIB + 100:MIB + 164]
    segment = next(path for path in peer.store.rglob("*") if path.is_file() and sample in path.read_bytes())
    with open(segment, "r+b") as file:
        file.seek(file.read().index(sample))
        if how == "flipped":
            file.write(bytes([sample[0] ^ 1]))
        elif how == "truncated":
            file.truncate()
        else:
            segment.unlink()


def forge_xattr(peer, inode, name, old, new):
    """Change a value in a stopped peer's index, and its checksum with it, as bad memory could have."""
    xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
    xxh3.argtypes, xxh3.restype = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64], ctypes.c_uint64
    key = b"A" + inode.to_bytes(8, "big") + name

    def stored(value):
        return value + xxh3(value, len(value), xxh3(key, len(key), 0)).to_bytes(8, "little")

    index = peer.store / "index" / "data.mdb"
    with open(index, "r+b") as file:
        content = file.read()
        file.seek(0)
        file.write(content.replace(stored(old), stored(new)))


def scrub(peer):
    done = peer.copse("scrub", "--json", peer.dir, check=False)
    return done.returncode, json.loads(done.stdout)


@pytest.fixture
def pair(volume, request):
    a, b = volume.start(2)
    write_synced(a / "file\n", CONTENT)
    write_synced(a / "sound", b"text")
    b.umount()
    damage(b, getattr(request, "param", "flipped"))
    b.mount()
    return a, b


@pytest.mark.parametrize("pair", ["flipped", "truncated", "deleted"], indirect=True)
def test_a_read_repairs_it(pair):
    a, b = pair
    assert (b / "file\n").read_bytes() == CONTENT
    assert (b / "sound").read_bytes() == b"text" and b.report()["volume"]["repairs"] > 0
    a.umount()
    assert scrub(b) == (0, {"files": 2, "bytes": len(CONTENT) + 4, "repaired": 0, "damaged": 0, "paths": [],
                            "compared": 0, "not_compared": 3, "differences": 0, "differences_repaired": 0,
                            "differing": [], "peers_not_compared": [a.name]})


@pytest.mark.parametrize("pair", ["flipped", "truncated", "deleted"], indirect=True)
def test_a_scrub_repairs_it(pair):
    a, b = pair
    status, report = scrub(b)
    assert status == 0 and report["repaired"] > 0 and report["damaged"] == 0
    a.umount()
    assert (b / "file\n").read_bytes() == CONTENT


def test_with_no_good_copy_in_reach_reads_get_eio_and_scrub_names_the_path(pair):
    a, b = pair
    a.umount()
    with pytest.raises(OSError) as failure:
        (b / "file\n").read_bytes()
    assert failure.value.errno == errno.EIO and (b / "sound").read_bytes() == b"text"
    done = b.copse("scrub", b.dir, check=False)
    assert done.returncode == 1 and done.stdout.splitlines()[0] == "damaged: file\\x0a"
    a.mount()
    until(lambda: scrub(b)[0] == 0, "it is repaired once a good copy is back")


def test_a_newcomer_is_not_given_damaged_content(volume, pair):
    a, b = pair
    a.umount()
    c = volume.join(through=b)
    assert (c / "sound").read_bytes() == b"text" and scrub(c)[1]["paths"] == ["file\\x0a"]
    a.mount()
    until(lambda: scrub(c)[0] == 0, "the good copy has come")
    assert (c / "file\n").read_bytes() == CONTENT


def test_a_scrub_names_a_peer_that_differs_silently_and_one_there_repairs_it(volume):
    a, b, c = volume.start(3)
    write_synced(a / "file", CONTENT)
    os.setxattr(a / "file", "user.colour", b"the right value")
    a.copse("wait", "--everywhere", a.dir)
    inode = (c / "file").stat().st_ino
    c.umount()
    forge_xattr(c, inode, b"user.colour", b"the right value", b"the wrong value")
    c.mount()
    assert os.getxattr(c / "file", "user.colour") == b"the wrong value"
    until(lambda: not scrub(a)[1]["peers_not_compared"], "all peers answer")

    done = a.copse("scrub", a.dir, check=False)
    assert done.returncode == 1 and f"run 'copse scrub DIR' on {c.name}," in done.stderr
    assert done.stdout.splitlines()[:2] == [
        f"differs on {c.name}: file", "compared 2 files and directories: 1 differed, 0 repaired, 0 not compared"]
    assert done.stdout.splitlines()[2].startswith("checked 1 files")

    status, report = scrub(c)
    assert status == 0 and report["differences"] == report["differences_repaired"] == 1
    assert report["differing"] == [{"path": "file", "peer": c.name, "self": True, "state": "repaired"}]
    assert os.getxattr(c / "file", "user.colour") == b"the right value"
    status, report = scrub(b)
    assert status == 0 and report["compared"] == 2 and report["differences"] == 0

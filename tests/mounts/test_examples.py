"""The scripts in examples/."""

import os
from pathlib import Path

import pytest

from files import arrives
from volume import COPSE, mounts_below

EXAMPLES = Path(__file__).parents[2] / "examples"


def play(name, host, scratch):
    settings = {"COPSE": str(COPSE), "TMPDIR": str(scratch), "LC_ALL": "C"}
    return host.run(EXAMPLES / name, env=os.environ | settings).stdout


def test_quickstart_leaves_three_mounts_and_its_last_line_stops_them(volume, scratch):
    host = volume.add_host().host
    shown = play("quickstart", host, scratch)
    assert 'user.copse.root="a"' in shown
    mounts = mounts_below(scratch)
    assert sorted(mount.name for mount in mounts) == ["a", "b", "c"]
    arrives(mounts, "note", b"written through a\nadded through b\nadded through c\n")

    host.run("bash", "-e", "-c", shown.splitlines()[-1])
    assert not mounts_below(scratch) and not list(scratch.glob("copse-quickstart.*"))


@pytest.mark.parametrize("name, lines", [
    ("fleet", ["all runners have read it", "  server   1.0\n", "\nedited\n", "Read-only file system"]),
    ("laptop", ['user.copse.state="absent"', "draft\nChapter 1\n", "Input/output error"]),
    ("discovery", ["web1\nweb2\nweb1:8080\nweb2:8080\n", "ls registry/web\nweb2\n"])])
def test_an_example_shows_what_it_is_for_and_leaves_nothing(volume, scratch, name, lines):
    shown = play(name, volume.add_host().host, scratch)
    assert [line for line in lines if line not in shown] == [], shown
    assert not mounts_below(scratch) and not list(scratch.glob(f"copse-{name}.*"))

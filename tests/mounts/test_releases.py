"""What each release left under tests/fixtures still holds. Until a version is released, a change that is meant may
record it anew, with tests/fixtures/record."""

import json
import re
from pathlib import Path

import pytest

from files import arrives, attribute, write_synced
from interface import describe
from shell import run, until
from test_export import likeness
from test_monitoring import scrape
from volume import COPSE

FIXTURES = Path(__file__).parents[1] / "fixtures"
each_release = pytest.mark.parametrize("release", sorted(FIXTURES.glob("*.*/")), ids=lambda path: path.name)


def contents(top):
    """As JSON gives it back."""
    return json.loads(json.dumps(likeness(top), default=lambda it: it.hex() if isinstance(it, bytes) else str(it)))


def unpack(release, scratch):
    run("tar", "--extract", "--file", release / "stores.tar.xz", cwd=scratch)
    return json.loads((release / "stores.json").read_text())


def test_each_release_is_recorded():
    """Only the version in hand may be missing, and only while the changelog says that it is not released."""
    changelog = (FIXTURES.parents[1] / "debian/changelog").read_text()
    versions = re.findall(r"^copse \((.+?)\)", changelog, re.M)
    assert versions[0] == run(COPSE, "--version").stdout.split()[1]
    unreleased = "This version is not released yet." in changelog.partition("\n -- ")[0]
    for version in versions[unreleased:]:
        assert (FIXTURES / version).is_dir(), "run tests/fixtures/record"


@each_release
def test_every_command_option_attribute_key_and_metric_is_still_there(volume, release):
    recorded = set((release / "interface").read_text().splitlines())
    assert "command mount" in recorded and not recorded - describe(volume)


@each_release
def test_its_stores_mount_in_place_and_go_on(volume, scratch, release):
    facts = unpack(release, scratch)
    a, b, c, edge = peers = [volume.add_host() for _ in range(4)]
    for peer in peers:
        # An upgrade finds a store where it was made, and not a copy; see docs/store.md.
        run("sh", "-c", "stat -c '%i %.9W' index/data.mdb >place", cwd=peer.store)
    edge.mount()
    assert (edge / "inner/most/note").read_bytes() == b"text\n" and attribute(edge / "large", "state") == "absent"
    b.mount("--join", facts["token"])
    assert b.report()["volume"]["id"] == facts["volume"] and contents(b.dir) == facts["files"]
    assert {name: b.report(name)["version"] for name in facts["versions"]} == facts["versions"]
    assert attribute(b / "shared/by-b", "policy.window") == "9"
    assert "copse_health" in scrape(b), "the store remembers --metrics"

    a.mount("--max-lag", "50")
    c.mount("--role", "witness")
    until(lambda: a.report()["volume"]["health"] == "ok", "the three agree")
    d = volume.join()
    for peer in (a, d, edge):
        peer.wait()
        assert contents(peer.dir) == facts["files"]
    write_synced(a / "second", b"more\n", "ab")
    arrives([b, d, edge], "inner/most/note", b"text\nmore\n")


@each_release
def test_a_backup_of_its_store_is_exported_and_recovered(volume, scratch, release):
    facts = unpack(release, scratch)
    _, b = volume.add_host(), volume.add_host()
    run(COPSE, "export", b.store, scratch / "out")
    assert contents(scratch / "out") == facts["files"]
    b.mount()
    b.copse("recover", "--yes", b.dir)
    write_synced(b / "second", b"more\n", "ab")
    assert (b / "inner/most/note").read_bytes() == b"text\nmore\n"

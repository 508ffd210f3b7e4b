"""Edges that share with each other, and edges that come once."""

import hashlib
import os
import re
from concurrent.futures import ThreadPoolExecutor

from files import MIB, arrives, attribute, names, write_synced
from shell import until
from test_cli import failed

EDGES = int(os.environ.get("COPSE_FLEET_EDGES", "8"))


def fleet_of(peer):
    return peer.report()["volume"]["fleet"]


def served(peer):
    return peer.report()["volume"]["served_bytes"]


def digest(path):
    return hashlib.sha256(path.read_bytes()).digest()


def test_a_fleet_reads_a_file_and_its_edit_from_one_copy(volume):
    a = volume.found()
    edges = [volume.join("--role", "edge", "--share", through=a) for _ in range(EDGES)]
    for edge in edges:
        until(lambda edge=edge: fleet_of(edge)["neighbours"] >= 4, f"{edge} has neighbours")
    assert fleet_of(a) is None
    write_synced(a / "model", os.urandom(8 * MIB))
    a.wait("--everywhere")
    with ThreadPoolExecutor(EDGES) as pool:
        assert set(pool.map(lambda edge: digest(edge / "model"), edges)) == {digest(a / "model")}
    read = served(a)
    assert read <= 3 * 8 * MIB

    write_synced(a / "model", os.urandom(MIB), "r+b")
    arrives(edges, "model", (a / "model").read_bytes())
    print(f"the mirror sent {read / (8 * MIB):.2f} copies of the file and {(served(a) - read) / MIB:.2f} of the edit")
    assert served(a) - read <= 3 * MIB

    inner = next(edge for edge in edges if names(edge / "model", "children"))
    child = volume[names(inner / "model", "children")[0]]
    assert attribute(child / "model", "parent") == inner.name
    assert names(child / "model", "ancestors")[-1] == "a"
    drawn = re.findall(r"\w+", child.copse("tree", child / "model").stdout)
    assert [edge for edge in edges if edge.name not in drawn] == []


def test_an_edge_whose_port_is_closed_says_so_and_is_served_by_its_host(volume):
    a = volume.found()
    edges = [volume.join("--role", "edge", "--share", through=a) for _ in range(12)]
    closed = volume.add_host()
    volume.network.filter(f"ip daddr {closed.host.address} tcp flags & (syn | ack) == syn drop\n")
    closed.mount("--join", a.invite(), "--role", "edge", "--share")
    until(lambda: "no other edge can dial this one" in closed.log.read_text(), "the edge finds out")
    assert fleet_of(closed)["neighbours"] == 0
    write_synced(a / "note", b"text")
    arrives([closed, *edges], "note", b"text")
    assert attribute(closed / "note", "parent") == "a"
    assert [edge for edge in edges if "can dial" in edge.log.read_text()] == []


def test_the_files_of_a_mirror_reach_their_density_in_the_fleet(volume):
    a = volume.found()
    edges = [volume.join("--role", "edge", "--share") for _ in range(4)]
    (a / "alive").mkdir()
    os.setxattr(a / "alive", "user.copse.policy.lifetime", b"mount")
    os.setxattr(a / "alive", "user.copse.policy.density", b"1")
    for number in range(100):
        (a / f"alive/{number}").write_text("up")

    def replicas():
        return sum(fleet_of(edge)["maintained_replicas"] for edge in edges)

    until(lambda: replicas() >= 360, "nearly all edges hold each file")
    os.setxattr(a / "alive", "user.copse.policy.density", b"0")
    until(lambda: replicas() == 0, "the copies are deleted")


def test_sharing_is_remembered_until_it_is_undone(volume):
    volume.found()
    b = volume.join("--role", "edge", "--share", "--eviction", "LRU:sink-first")
    b.umount()
    b.mount()
    assert fleet_of(b)["size"] == 1
    for options in (["--no-share"], []):
        b.umount()
        b.mount(*options)
        assert fleet_of(b) is None


def test_options_that_do_not_fit_are_refused(volume):
    a = volume.found()
    b = volume.add_host()
    token = a.invite("--ephemeral")
    for options, cause in [(["--share"], "--share is for edges"),
                           (["--eviction", "lru"], "has no cache"),
                           (["--role", "edge", "--eviction", "lru:newest"], "fifo, lru"),
                           (["--role", "edge", "--share", "--no-share"], "cannot go together"),
                           ([], "admits only edges")]:
        failed(b.copse(*b.mount_words("--join", token, *options), check=False), cause)
    assert len(a.report()["volume"]["peers"]) == 1


def test_an_ephemeral_edge_frees_its_name_and_its_store_says_what_to_do(volume):
    a = volume.found()
    token = a.invite("--ephemeral", "--uses", "2")
    b = volume.add_host()
    b.mount("--join", token, "--role", "edge")
    write_synced(b / "result", b"done")
    assert [peer.get("ephemeral") for peer in a.report()["volume"]["peers"]] == [None, True]
    b.umount()
    until(lambda: len(a.report()["volume"]["peers"]) == 1, "b is forgotten")
    failed(b.copse(*b.mount_words(), check=False), "ephemeral")

    b.mount("--join", token, "--role", "edge")
    assert (b / "result").read_bytes() == b"done"

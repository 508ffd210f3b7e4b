"""Crowds at the port, a lack of descriptors, other releases, and addresses that change."""

import contextlib
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import pytest

from files import MIB, arrives, attribute, shadowed, write_synced
from shell import until
from volume import COPSE, PORT

SEGMENT = 32 * MIB


def descriptors(peer):
    return [int(name) for name in os.listdir(f"/proc/{peer.daemon.pid}/fd")]


def limit_descriptors(peer, count):
    _, hard = resource.prlimit(peer.daemon.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(peer.daemon.pid, resource.RLIMIT_NOFILE, (count or hard, hard))


@contextlib.contextmanager
def crowd(volume, peer, manner, holds):
    """From a host of its own. The flood begins once `holds()` has seen its first part."""
    words = [*volume.add_host().host.enter, sys.executable, Path(__file__).with_name("crowd.py"), peer.host.address,
             str(PORT), manner]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "crowded\n"
        until(holds, "the crowd is felt")
        print(file=process.stdin, flush=True)
        yield
        assert process.poll() is None


@pytest.mark.parametrize("manner", ["mute", "halting", "unfinished"])
def test_members_work_return_and_join_through_a_crowded_port(volume, trio, manner):
    a, b, c = trio
    write_synced(a / "note", b"before")
    usual = len(descriptors(a))
    with crowd(volume, a, manner, lambda: len(descriptors(a)) > usual + 200):
        write_synced(b / "note", b"during")
        assert len(descriptors(a)) < usual + 300
        c.umount()
        c.mount("--listen", ":99", "--advertise", "c.invalid:1")  # So that only its own dials can link it.
        d = volume.join(through=a)
        write_synced(c / "note", b"after")
        arrives([a, b, d], "note", b"after")
    assert "link to b: down" not in a.log.read_text() and attribute(a / "note", "root") == "a"
    until(lambda: len(descriptors(a)) < usual + 10, "the crowd has gone")


def test_a_handshake_that_never_ends_is_closed(volume):
    a = volume.found()
    said = a.host.run("bash", "-c", f"exec 3<>/dev/tcp/{a.host.address}/{PORT}; printf '\\x16\\x03\\x01' >&3; cat <&3")
    assert said.stdout == "" and a.answers()


def test_a_crowd_cannot_take_the_last_descriptors_from_the_store_and_the_members(volume, trio):
    a, b, c = trio
    content = os.urandom(MIB) * (SEGMENT // MIB + 2)
    limit_descriptors(a, max(descriptors(a)) + 24)
    with crowd(volume, a, "unfinished", lambda: "Too many open files" in a.log.read_text()):
        write_synced(a / "large", content)
        c.umount()
        c.mount()
        write_synced(c / "large", b"end", "ab")
        arrives(trio, "large", content + b"end")
        assert a.report()["root"] == "a"


def test_with_no_descriptor_to_be_had_a_peer_serves_its_links_rests_and_then_recovers(volume, trio):
    def processor_ticks():
        return sum(map(int, Path(f"/proc/{a.daemon.pid}/stat").read_text().split()[13:15]))

    a, b, c = trio
    write_synced(a / "note", b"before")
    shadowed(trio, "note", 2)
    c.umount()
    limit_descriptors(a, 3)
    c.mount()
    until(lambda: "Too many open files" in a.log.read_text(), "a says what it lacks")
    write_synced(b / "note", b"during")
    write_synced(a / "own", b"own")
    arrives([a, b], "note", b"during")
    arrives([a, b], "own", b"own")
    before = processor_ticks()
    time.sleep(2)
    assert processor_ticks() - before < os.sysconf("SC_CLK_TCK"), "it spins"
    limit_descriptors(a, None)
    until(lambda: a.log.read_text().count("link to c: up") > 1, "c gets its link")
    write_synced(c / "note", b"after")
    arrives(trio, "note", b"after")


def speaking(versions):
    return [COPSE.parent / f"tests/mounts/copse-speaking-{versions}"]


def test_releases_speak_the_newest_version_that_both_know(volume, trio):
    a, b, c = trio
    for peer in (b, c):
        peer.umount()
        peer.program = speaking("1-to-3")
        peer.mount()
        write_synced(peer / peer.name, b"upgraded")
        arrives(trio, peer.name, b"upgraded")
    until(lambda: "link to b: up, in protocol version 3" in c.log.read_text(), "the two new ones link")
    assert "version 3" not in a.log.read_text() and "link to a: up, in protocol version 3" not in c.log.read_text()


def test_releases_with_no_version_in_common_both_say_so_and_nothing_is_harmed(volume, trio):
    a, b, c = trio
    write_synced(a / "note", b"before")
    c.wait()
    c.umount()
    c.program = speaking("3-to-3")
    c.mount()
    for peer, other in [(a, c), (c, a)]:
        until(lambda: f"link to {other}: refused: its release and this one share no protocol version"
              in peer.log.read_text(), f"{peer} says why")
    write_synced(b / "note", b"after")
    assert (c / "note").read_bytes() == b"before"

    d = volume.add_host()
    joined = d.host.run(*c.program, *d.mount_words("--join", a.invite()), check=False)
    assert joined.returncode == 1 and "share no protocol version" in joined.stderr
    c.umount()
    c.program = [COPSE]
    c.mount()
    arrives([c], "note", b"after")


def renumber(peer, address):
    peer.host.address = address
    peer.host.ip("address flush dev eth0", f"address add {address}/24 dev eth0")


def test_a_running_peer_whose_address_changes_links_up_again(volume):
    a = volume.found()
    b = volume.join("--listen", f":{PORT}")
    renumber(b, "192.0.2.102")
    write_synced(a / "note", b"moved")
    arrives([b], "note", b"moved")
    write_synced(b / "note", b"and back")
    arrives([a], "note", b"and back")


def test_peers_that_restart_at_new_addresses_in_turn_stay_members(volume, trio):
    for number, peer in enumerate(trio):
        peer.umount()
        renumber(peer, f"192.0.2.{101 + number}")
        peer.mount()
        write_synced(peer / "note", peer.name.encode())
        arrives(trio, "note", peer.name.encode())
    arrives([volume.join()], "note", b"c")

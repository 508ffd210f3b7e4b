"""Peers find each other when addresses come late, change, or were lost."""

import json

import pytest

from files import arrives, write_synced
from shell import until
from test_cli import failed, first_start_fails
from volume import PORT

ALL = ["--listen", f":{PORT}"]


def start(volume, count, *options):
    return [volume.found(*ALL, *options), *(volume.join(*ALL, *options) for _ in range(count - 1))]


def unplug(peer):
    peer.host.ip("address flush dev eth0")


def plug(peer, address=None):
    peer.host.address = address or peer.host.address
    peer.host.ip(f"address add {peer.host.address}/24 dev eth0")


def listed(peer, by):
    rows = json.loads(by.copse("peers", "--json", by.dir).stdout)
    return next(row["address"] for row in rows if row["name"] == peer.name)


def becomes_known(peer, *by):
    until(lambda: all(listed(peer, other) == f"{peer.host.address}:{PORT}" for other in by), f"{peer} is known")


def meet(peers, text):
    until(lambda: all(peer.report()["volume"]["standing"] == "writable" for peer in peers), "they find each other")
    write_synced(peers[-1] / "note", text)
    arrives(peers, "note", text)


def test_hosts_that_get_their_addresses_after_the_mount_never_give_them_up(volume):
    peers = start(volume, 3)
    for peer in peers:
        peer.umount()
        (peer.store / "addresses").unlink()
        unplug(peer)
        peer.mount(*ALL)
        plug(peer)
        meet(peers, peer.name.encode())
    for peer in peers:
        becomes_known(peer, *peers)
        assert "127.0.0.1" not in peer.log.read_text()


@pytest.mark.parametrize("interim", [None, "169.254.3.4/16"])
def test_a_sole_voter_keeps_its_address_while_it_has_only_a_fallback(volume, interim):
    a = volume.found(*ALL)
    a.umount()
    unplug(a)
    if interim:
        a.host.ip(f"address add {interim} dev eth0")
    a.mount(*ALL)
    write_synced(a / "note", b"it has a session")
    assert listed(a, a) == f"{a.host.address}:{PORT}"


@pytest.mark.parametrize("first", ["loopback", "a bridge"])
def test_a_founder_that_gets_its_address_later_can_invite(volume, first):
    a = volume.add_host()
    unplug(a)
    if first == "a bridge":
        a.host.ip("link add inner up type veth peer name outer", "link set outer up",
                  "address add 198.51.100.1/24 dev inner")
    a.mount(*ALL)
    plug(a)
    meet([a, volume.join()], b"joined")


def test_addresses_that_change_while_peers_run_reach_the_others_and_their_tokens(volume):
    peers = start(volume, 3)
    for number, peer in enumerate(peers):
        unplug(peer)
        plug(peer, f"192.0.2.{101 + number}")
        becomes_known(peer, *peers)
    meet([*peers, volume.join()], b"moved")


def test_a_known_store_listens_on_an_address_that_comes_later(volume):
    a = volume.found()
    a.umount()
    a.host.address = "192.0.2.101"
    a.mount()
    assert "not an address of this machine yet" in a.log.read_text()
    unplug(a)
    plug(a)
    meet([a, volume.join()], b"joined")


def test_where_a_peer_last_called_from_outlasts_a_crash_and_goes_into_tokens(volume):
    a = volume.found(*ALL)
    b = volume.join(*ALL, "--advertise", "127.0.0.1")
    until((a.store / "addresses").exists, "a has saved where b is")
    b.umount()
    a.crash()
    unplug(a)
    plug(a, "192.0.2.101")
    b.mount(*ALL)
    a.mount(*ALL)
    meet([a, b], b"found")
    token = a.invite()
    a.umount()
    c = volume.add_host()
    c.mount("--join", token)
    meet([b, c], b"joined through b")


def test_a_token_from_a_peer_with_no_majority_reunites_hosts_that_all_moved(volume):
    a = volume.found(*ALL)
    first = a.invite()
    b = volume.add_host()
    b.mount(*ALL, "--join", first)
    c = volume.join(*ALL)
    until(lambda: all(row["voter"] for row in a.report()["volume"]["peers"]), "all three vote")
    for peer in (a, b, c):
        peer.freeze()
    for number, peer in enumerate((a, b, c)):
        peer.crash()
        unplug(peer)
        plug(peer, f"192.0.2.{101 + number}")
    a.mount(*ALL)
    token = a.invite("--addresses")
    a.crash()

    # The first token, as in a line of fstab, does not displace what the new one told.
    b.mount(*ALL, "--join", token)
    b.umount()
    b.mount(*ALL, "--join", first)
    a.mount(*ALL)
    c.mount(*ALL, "--join", token)
    meet([a, b, c], b"together")
    becomes_known(b, a, c)
    first_start_fails(volume.add_host(), ["--join", token], "admits nobody")
    failed(a.copse("invite", "--addresses", "--uses", "2", a.dir, check=False), "no other option")


def test_a_store_says_so_if_a_token_names_no_peer_that_it_knows(volume):
    a, b = start(volume, 2)
    b.umount()
    c = volume.join()
    a.umount()
    c.wait()
    b.mount(*ALL, "--join", c.invite("--addresses"))
    assert "a token from a peer that it knows" in b.log.read_text()


def test_a_store_with_damaged_hints_mounts(volume):
    a, b = start(volume, 2)
    b.umount()
    (b.store / "addresses").write_bytes(b"\xff" * 100)
    b.mount(*ALL)
    meet([a, b], b"unharmed")

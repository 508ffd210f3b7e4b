"""What health says on each peer while one is full, hung or hard to reach."""

from disks import BLOCK, fill, frozen, on_small_disk
from files import shadowed, write_synced
from shell import until
from test_monitoring import METRICS_PORT, scrape


def says(peer, phrase):
    until(lambda: phrase in " ".join(peer.report()["volume"]["problems"]), f"{peer} says '{phrase}'")


def all_well(peers):
    for peer in peers:
        until(lambda: peer.report()["volume"]["problems"] == [], f"{peer} is well")


def row(peer, name):
    return next(row for row in peer.report()["volume"]["peers"] if row["name"] == name)


def test_a_full_mirror_is_named_on_the_others_until_files_go(volume):
    a, b, c = volume.found("--metrics", f":{METRICS_PORT}"), volume.join(), on_small_disk(volume, 80)
    c.mount("--join", a.invite())
    all_well(volume.peers)
    for number in range(25):
        write_synced(a / str(number), BLOCK * 4)

    for peer in (a, b):
        says(peer, "the disk of c is full")
        assert peer.report()["volume"]["health"] == "degraded" and row(peer, "c")["condition"] == "full"
    says(c, "the store's disk is full")
    assert a.copse("peers", a.dir).stdout.splitlines()[-1].endswith(" full")
    assert {'copse_peer_full{peer="b"}': 0, 'copse_peer_full{peer="c"}': 1}.items() <= scrape(a).items()

    for number in range(22):
        (a / str(number)).unlink()
    all_well(volume.peers)


def test_a_full_volume_is_failing_on_an_edge_too(volume):
    a = on_small_disk(volume, 64)
    a.mount()
    b = volume.join("--role", "edge")
    fill(a / "large")
    says(b, "the volume is full, with no room on a")
    assert b.report()["volume"]["health"] == "failing"
    (a / "large").unlink()
    all_well([a, b])


def test_a_hung_disk_is_named_on_every_peer(volume):
    a, b = volume.start(2)
    c = on_small_disk(volume, 256, "ext4")
    c.mount("--join", a.invite())
    shadowed(volume.peers, "", 2)
    all_well(volume.peers)
    with frozen(c.store.parent):
        write_synced(a / "note", b"text")
        for peer in (a, b, c):
            says(peer, "the disk of c takes no writes")
    all_well(volume.peers)


def test_a_blocked_path_is_named_on_every_peer(volume, trio):
    _, b, c = trio
    volume.drop((b, c), (c, b))
    for peer in trio:
        says(peer, "b and c cannot reach each other")
    volume.heal()
    all_well(trio)


def test_an_advertised_address_that_leads_nowhere_is_named_on_every_peer(volume):
    a, b = volume.found(), volume.add_host()
    wrong = f"{b.host.address}:99"
    b.mount("--join", a.invite(), "--advertise", wrong)
    for peer in (a, b):
        says(peer, f"b cannot be reached from a at {wrong}")
    b.umount()
    b.mount("--advertise", "auto")
    all_well([a, b])

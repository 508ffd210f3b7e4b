"""Who belongs to a volume: strangers, removed peers, lost majorities and copied stores."""

import fcntl
import os
import shutil
import signal
import subprocess

import pytest

from files import arrives, converge, names, shadowed, write_synced
from shell import run, until
from volume import PORT, mounts_below


def cannot_sync(peer, name):
    """Whether the peer has stopped, or refuses a synced write."""
    return run("dd", f"of={peer / name}", "conv=nocreat,fsync", input="forked", check=False).returncode != 0


def abandon(peer):
    """End a daemon that is entitled to have ended by itself."""
    peer.host.kill()
    assert peer.exits() in (0, 1, -signal.SIGKILL)
    for point in mounts_below(peer.dir):
        run("umount", "--lazy", "--no-canonicalize", point)


def test_noise_on_the_port_harms_no_member(volume):
    pair = a, b = volume.start(2)
    for size in (1, 5, 100, 100_000):
        b.host.run("bash", "-c", f"exec 3<>/dev/tcp/{a.host.address}/{PORT} && head -c {size} /dev/urandom >&3; "
                                 "test -e /dev/fd/3")
    write_synced(b / "note", b"still here")
    arrives(pair, "note", b"still here")


def test_the_wire_shows_no_names_and_no_content(volume, scratch):
    pair = a, b = volume.start(2)
    with open(scratch / "wire", "wb") as wire:
        capture = subprocess.Popen([*b.host.enter, "tcpdump", "-i", "eth0", "-Z", "root", "--immediate-mode", "-U",
                                    "-w", "-", "tcp"], stdout=wire, stderr=subprocess.PIPE)
    with capture:
        try:
            assert b"listening" in capture.stderr.readline()
            content = b"confidential " * 1000 + os.urandom(200_000)
            write_synced(a / "confidential", content)
            arrives(pair, "confidential", content)
            until(lambda: (scratch / "wire").stat().st_size > 200_000, "the file is captured")
        finally:
            capture.kill()
    assert b"confidential" not in (scratch / "wire").read_bytes()


def test_a_removed_peer_is_shut_out_and_its_files_live_on(volume):
    a, b = volume.start(2)
    c = volume.join("--write-timeout", "1s")
    write_synced(c / "note", b"from c")
    shadowed([a, b, c], "note", 2)
    c.crash()
    a.copse("remove", a.dir, "c")
    write_synced(b / "note", b", and from b", "ab")
    assert "c" not in names(b / "note", "shadows") + names(b / "note", "root")

    c.launch("--write-timeout", "1s")
    until(lambda: c.daemon.poll() is not None or c.answers(), "c mounts or gives up")
    assert cannot_sync(c, "note")
    abandon(c)
    arrives([a, b], "note", b"from c, and from b")


def test_recover_is_refused_while_a_majority_is_in_reach(trio):
    a = trio[0]
    assert "majority is in reach" in a.copse("recover", "--yes", a.dir, check=False).stderr
    write_synced(a / "note", b"all three")
    arrives(trio, "note", b"all three")


def test_recover_goes_on_after_a_majority_is_lost_and_shuts_out_the_old_members(volume, trio):
    a, b, c = trio
    write_synced(a / "note", b"synced")
    shadowed(trio, "note", 2)
    a.crash()
    b.crash()
    until(lambda: c.awaited() == ["a", "b"], "c misses the others")
    assert c.copse("recover", c.dir, check=False).returncode != 0, "it must ask first"
    c.copse("recover", "--yes", c.dir)
    write_synced(c / "note", b", recovered", "ab")

    a.launch("--write-timeout", "1s")
    until(lambda: a.daemon.poll() is not None or a.answers(), "a mounts or gives up")
    assert cannot_sync(a, "note")
    abandon(a)
    arrives([c, volume.join(through=c)], "note", b"synced, recovered")


def test_the_only_voter_takes_nothing_once_it_hears_that_the_other_has_recovered(volume):
    pair = a, b = volume.start(2)
    write_synced(a / "note", b"old")
    shadowed(pair, "note", 1)
    a.crash()
    until(lambda: b.awaited() == ["a"], "b misses the only voter")
    b.copse("recover", "--yes", b.dir)

    def refuses_all():
        assert "no longer a member" in a.copse("status", a.dir, check=False).stdout
        with open(a / "note") as note:
            for attempt in (lambda: write_synced(a / "note", b"lost", "ab"), (a / "new").mkdir,
                            lambda: fcntl.flock(note, fcntl.LOCK_EX), lambda: os.fsync(note.fileno())):
                with pytest.raises(OSError):
                    attempt()
            assert note.read() == "old"

    a.mount()
    until(lambda: a.report()["volume"]["standing"] == "removed", "a hears of it")
    refuses_all()
    a.umount()
    b.umount()
    a.mount()
    refuses_all()


def test_a_peer_that_was_left_behind_and_recovers_too_is_a_full_member_of_its_own_volume(volume):
    a, b = volume.start(2)
    a.crash()
    until(lambda: b.awaited() == ["a"], "b misses the only voter")
    b.copse("recover", "--yes", b.dir)
    a.mount()
    until(lambda: a.report()["volume"]["standing"] == "removed", "a hears of it")

    a.copse("recover", "--yes", a.dir)
    others = [volume.join(through=a), volume.join(through=a)]
    write_synced(a / "note", b"on its own")
    shadowed([a, *others], "note", 2)
    until(lambda: sum(peer["voter"] for peer in a.report()["volume"]["peers"]) == 3, "all three vote")
    for other in others:
        other.crash()
    until(lambda: a.report()["volume"]["standing"] != "writable", "a misses the others")
    assert a.report()["volume"]["standing"] == "waiting"


def test_recover_spares_an_edge_that_is_away(volume, trio):
    a, b, c = trio
    edge = volume.join("--role", "edge")
    write_synced(a / "note", b"kept")
    edge.umount()
    b.crash()
    c.crash()
    until(lambda: a.awaited() == ["b", "c"], "a misses the others")
    assert "stays, and goes on when it is back" in a.copse("recover", "--yes", a.dir).stdout
    edge.mount()
    write_synced(edge / "note", b"from the edge")
    arrives([a], "note", b"from the edge")


@pytest.mark.parametrize("away", ["unmounted", "frozen"])
def test_an_edge_goes_on_after_a_recovery_from_before_members_and_streams_that_it_knows(volume, trio, away):
    a, b, c = trio
    edge = volume.join("--role", "edge")
    write_synced(edge / "note", b"kept")
    a.umount()
    later = volume.join(through=b)
    write_synced(later / "later", b"lost")
    os.setxattr(edge / "note", "user.copse.policy.window", b"7")
    until(lambda: os.getxattr(edge / "note", "user.copse.window") == b"7", "the note moves to a new stream")
    write_synced(edge / "note", b"lost", "r+b")
    arrives([edge], "later", b"lost")
    edge.umount() if away == "unmounted" else edge.freeze()
    for lost in (b, c, later):
        lost.crash()
    a.mount()
    until(lambda: a.awaited() == ["b", "c"], "a misses the others")
    a.copse("recover", "--yes", a.dir)
    newcomer = volume.join()

    edge.mount() if away == "unmounted" else edge.thaw()
    until(lambda: (edge / "note").read_bytes() == b"kept", "the edge forgets what was lost")
    assert os.listdir(edge.dir) == ["note"]
    write_synced(newcomer / "theirs", b"new")
    arrives([edge], "theirs", b"new")
    write_synced(edge / "theirs", b", and the edge's", "ab")
    arrives([a, newcomer], "theirs", b"new, and the edge's")


@pytest.mark.parametrize("crashed", [1, 2])
def test_any_two_of_three_write_after_one_was_stopped(trio, crashed):
    a, survivor = trio[0], trio[3 - crashed]
    a.umount()
    write_synced(survivor / "note", b"one is away")
    trio[crashed].crash()
    a.mount()
    write_synced(a / "note", b"two of three")
    arrives([survivor], "note", b"two of three")


def test_a_peer_restored_from_an_old_backup_is_resynced_and_forks_nothing(trio, scratch):
    a, b, _ = trio
    write_synced(a / "log", b"1")
    a.umount()
    run("cp", "-a", a.store, scratch / "backup")
    a.mount()
    write_synced(a / "log", b"2", "ab")
    write_synced(a / "later", b"not in the backup")
    shadowed(trio, "later", 2)
    a.crash()

    shutil.rmtree(a.store)
    run("cp", "-a", scratch / "backup", a.store)
    a.mount()
    arrives([a], "later", b"not in the backup")
    write_synced(a / "log", b"3", "ab")
    write_synced(a / "newest", b"made after the restore")
    arrives(trio, "log", b"123")
    assert sorted(converge(trio)) == ["later", "log", "newest"]
    assert (b / "later").stat().st_ino != (b / "newest").stat().st_ino


def test_a_copy_of_a_store_that_runs_beside_the_original_forks_nothing(volume, trio):
    a, b, c = trio
    write_synced(c / "log", b"")
    c.umount()
    twin = volume.add_host()
    twin.name = c.name
    run("cp", "-a", c.store, twin.store)
    c.mount("--write-timeout", "2s")
    twin.launch("--write-timeout", "2s")
    until(lambda: twin.daemon.poll() is not None or twin.answers(), "the twin mounts or gives up")

    synced = []
    for turn, peer in enumerate((c, twin, a, c, twin, b)):
        if run("dd", f"of={peer / 'log'}", "oflag=append", "conv=nocreat,notrunc,fsync", input=f"{turn}\n",
               check=False).returncode == 0:
            synced.append(str(turn))
    abandon(twin)
    abandon(c)
    converge([a, b])
    assert {"2", "5"} <= set(synced)
    assert [line for line in (a / "log").read_text().split() if line in synced] == synced

"""fstab and mount(8), with Copse installed in a mount namespace that leaves the machine as it is."""

import os
import subprocess
import sys

import pytest

from files import write_synced
from shell import run, until
from test_install import install

NOBODY = 65534
AS_NOBODY = f"setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups"


class Machine:
    """A peer's host, with its own fstab, hosts and resolv.conf, a /dev/fuse for all users, and an installed Copse."""

    def __init__(self, peer, scratch):
        self.peer, self.scratch = peer, scratch
        top, _ = install(scratch / "top")
        for name in ("fstab", "hosts", "resolv.conf"):
            (scratch / name).touch()
        self.keeper = subprocess.Popen([*peer.host.enter, "unshare", "--mount", "bash", "-euc", f"""
            mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
            mkdir -p /run/mount; mount -t tmpfs none /run/mount
            for name in fstab hosts resolv.conf; do mount --bind $name /etc/$name; done
            for part in usr/local/bin usr/local/sbin usr/bin usr/sbin sbin; do
                if [[ -d {top}/$part ]]; then mount -t overlay -o lowerdir={top}/$part:/$part none /$part; fi
            done
            echo ready; read -r"""], cwd=scratch, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.keeper.stdout.readline() == b"ready\n"

    def run(self, script, **options):
        return run("nsenter", "--target", self.keeper.pid, "--mount", "--net", "--wd", "bash", "-euc", script,
                   **options)

    def sh(self, script):
        return self.run(script).stdout.strip()

    def fstab(self, options):
        (self.scratch / "fstab").write_text(f"{self.peer.store} {self.peer.dir} copse {options} 0 0\n")

    def flags(self):
        """Those of the peer's mount; none if it is not mounted."""
        shown = self.run(f"findmnt -n -t fuse.copse -o VFS-OPTIONS -M {self.peer.dir}", check=False).stdout
        return set(shown.replace(",", " ").split())

    def daemons(self):
        """With their watchdogs."""
        return set(self.peer.host.pids()) - {self.keeper.pid}

    def daemon(self):
        """The only one. It leads a session, and its watchdog does not."""
        leader, = (pid for pid in self.daemons() if os.getsid(pid) == pid)
        return leader


@pytest.fixture
def machine(volume, scratch):
    made = Machine(volume.add_host(), scratch)
    yield made
    made.keeper.communicate()


def test_a_line_of_fstab_mounts_with_no_network_and_no_other_peer(machine, volume):
    a = machine.peer
    a.mount()
    b = volume.join("--advertise", "b.invalid")
    write_synced(a / "note", b"kept")
    a.umount()
    b.umount()
    a.host.ip("address flush dev eth0", "link set eth0 down")

    machine.fstab("defaults,nofail,_netdev,ro,noatime,x-systemd.after=network.target,x-systemd.mount-timeout=20")
    assert machine.sh("mount -a; mount -a; cat a/note") == "kept"
    assert machine.flags() == {"ro", "nosuid", "nodev", "noatime"}


def test_a_name_server_that_never_answers_holds_up_neither_mount_nor_umount(machine, volume, scratch):
    """Each lookup takes 150 s, which is longer than a test waits for any command."""
    a = machine.peer
    a.mount()
    b = volume.join("--advertise", "b.copse.test")
    write_synced(a / "note", b"kept")
    a.umount()
    b.crash()
    (scratch / "resolv.conf").write_text("nameserver 127.0.0.1\noptions timeout:30 attempts:5\n")
    mute = """
import socket
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("127.0.0.1", 53))
server.settimeout(60)
print("ready", flush=True)
print(b"copse" in server.recv(999), flush=True)
input()
"""
    with subprocess.Popen([*a.host.enter, sys.executable, "-Sc", mute], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          text=True) as server:
        assert server.stdout.readline() == "ready\n"
        machine.fstab("defaults")
        assert machine.sh("mount -a; cat a/note") == "kept"
        assert server.stdout.readline() == "True\n"
        machine.sh("umount $PWD/a")
        until(lambda: machine.daemons() == {server.pid}, "the daemon ends")
        server.communicate("\n")


def test_a_peer_is_found_by_its_name_again_when_its_address_changes(machine, volume, scratch):
    """b has only a's first address, so the link comes back only if a looks b's name up anew."""
    a, b = machine.peer, volume.add_host()
    machine.fstab(f"create,name=a,advertise={a.host.address}")
    (scratch / "hosts").write_text(f"{b.host.address} b.copse.test\n")
    b.mount("--join", machine.sh("mount -a; copse invite a"), "--listen", ":7467", "--advertise", "b.copse.test")
    write_synced(b / "note", b"before")
    for host, address in [(a.host, "192.0.2.101"), (b.host, "192.0.2.102")]:
        host.ip("address flush dev eth0", f"address add {address}/24 dev eth0")
    until(lambda: b.awaited() == ["a"], "b misses a")
    (scratch / "hosts").write_text("192.0.2.102 b.copse.test\n")
    until(lambda: b.report()["volume"]["standing"] == "writable", "they meet again")
    write_synced(b / "note", b"after")
    assert machine.sh("copse wait a; cat a/note") == "after"


def test_an_ordinary_user_mounts_and_unmounts_a_line_with_user(machine):
    machine.fstab("noauto,user,create,name=a")
    machine.sh(f"install -d -o {NOBODY} -g {NOBODY} a a.store; {AS_NOBODY} mount $PWD/a")
    assert machine.flags() >= {"rw", "nosuid", "nodev", "noexec"}
    assert machine.sh(f"{AS_NOBODY} sh -c 'touch a/note; stat -c %u a/note a.store/key'").split() == 2 * [str(NOBODY)]
    machine.sh(f"{AS_NOBODY} umount $PWD/a")
    assert not machine.flags()
    until(lambda: not machine.daemons(), "the daemon ends")


def test_the_flags_of_mount_work(machine):
    words = f"-t copse -o create,name=a,owner=7:8 {machine.peer.store} {machine.peer.dir}"
    machine.sh(f"mount -f {words}")
    assert not machine.flags() and not machine.peer.store.exists()
    for option in ("no-such-option", "foreground", "max_read=65536"):
        done = machine.run(f"mount -o {option} {words}", check=False)
        assert done.returncode != 0 and option.split("=")[0] in done.stderr

    assert "mounted on" in machine.sh(f"unshare --mount mount -nsv -N {machine.keeper.pid} {words}")
    assert machine.sh("stat -c %u:%g a") == "7:8"


@pytest.mark.parametrize("more, shown", [("", "7:8"), ("-oowner=5:6", "5:6"), ("--options ro,owner=5:6,noexec", "5:6")])
def test_the_owner_in_fstab_counts_unless_the_command_names_another(machine, more, shown):
    """Newer versions of mount(8) have a flag of that name, and keep the option from the helper."""
    machine.fstab("create,owner=7:8,name=a")
    assert machine.sh(f"mount {more} $PWD/a; stat -c %u:%g a") == shown


@pytest.mark.parametrize("option, left", [("allow_suid", "nodev"), ("allow_dev", "nosuid")])
def test_set_id_bits_and_devices_count_when_fstab_says_so(machine, option, left):
    machine.fstab(f"create,name=a,{option}")
    machine.sh("mount -a")
    assert machine.flags() & {"nosuid", "nodev"} == {left}


@pytest.mark.parametrize("listed", [True, False], ids=["in fstab", "not in fstab"])
def test_a_remount_switches_between_ro_and_rw_and_keeps_the_rest(machine, listed):
    machine.sh("mount -t copse -o create,name=a,noexec $PWD/a.store a; echo kept >a/note")
    if listed:
        machine.fstab("nofail,name=a,noexec")
    before = machine.flags()

    machine.sh("mount -o remount,ro $PWD/a")
    assert machine.flags() == before - {"rw"} | {"ro"}
    assert "Read-only" in machine.run("echo lost >a/note", check=False).stderr
    assert "noexec" in machine.run("mount -o remount,exec $PWD/a", check=False).stderr
    assert machine.sh("mount -o remount,rw $PWD/a; echo more >>a/note; cat a/note").split() == ["kept", "more"]
    assert machine.flags() == before


def test_the_umount_that_systemd_runs_returns_after_the_hand_over(machine, volume):
    machine.fstab("create,name=a")
    token = machine.sh("mount -a; copse invite a")
    b = volume.add_host()
    b.mount("--join", token)

    assert "busy" in machine.run("exec 3<a; umount $PWD/a -c", check=False).stderr
    machine.sh("umount $PWD/a -c; ip link set eth0 down")
    write_synced(b / "note", b"b goes on alone")


def begin_shutdown(machine):
    """From now on systemctl says what it does while the system goes down, and notes that it was asked."""
    (machine.scratch / "systemctl").write_text(
        f"#!/bin/sh\n[ $1 = is-system-running ] && touch {machine.scratch}/asked && echo stopping\nexit 1\n")
    machine.sh("chmod +x systemctl; mount --bind systemctl $(command -v systemctl)")


@pytest.mark.parametrize("how", ["shutdown", "umount -f"])
def test_a_mount_that_stays_busy_hands_over_before_the_network_goes(machine, volume, how):
    machine.fstab("create,name=a,nofail,x-systemd.after=network.target")
    b = volume.add_host()
    b.mount("--join", machine.sh("mount -a; copse invite a"))
    if how == "shutdown":
        begin_shutdown(machine)
    machine.sh(f"exec 3>a/log; echo kept >&3; umount $PWD/a {'-c' if how == 'shutdown' else '-f'}; "
               "ip link set eth0 down")
    assert not machine.flags()
    write_synced(b / "note", b"b goes on alone")
    assert (b / "log").read_bytes() == b"kept\n"


def test_a_forced_umount_does_not_wait_for_a_daemon_that_hangs(machine):
    machine.fstab("create,name=a")
    machine.sh("mount -a")
    daemon = machine.daemon()
    said = machine.run(f"kill -STOP {daemon}; umount $PWD/a -cf; kill -CONT {daemon}").stderr
    assert not said and not machine.flags()
    until(lambda: not machine.daemons(), "the daemon ends")


def test_at_shutdown_a_program_that_is_stopping_can_still_save_its_files(machine):
    machine.fstab("create,name=a")
    machine.sh("mount -a")
    begin_shutdown(machine)
    said = machine.run("""exec 3>a/log
        (until [[ -e asked ]]; do sleep 0.05; done; sleep 1; echo saved >&3) &
        exec 3>&-; umount $PWD/a -c; wait $!""").stderr
    assert not said and not machine.flags()
    assert machine.sh("mount -a; cat a/log") == "saved"


def test_a_stray_file_does_not_keep_a_known_volume_from_mounting(machine):
    machine.fstab("create,name=a")
    machine.sh("mount -a; echo kept >a/note; umount $PWD/a; echo late >a/stray")
    assert "hides 'stray'" in machine.run("mount -a").stderr
    assert machine.sh("ls a; umount $PWD/a; cat a/stray").split() == ["note", "late"]


def test_a_bare_mount_finds_the_store_that_fstab_or_the_service_has_for_its_directory(machine):
    """No mount has been recorded for these directories, as after release 0.1.0."""
    machine.sh("mkdir first; copse mount first --name a --store a.store; echo kept >first/note; copse umount first")
    machine.fstab("noauto")
    assert machine.sh("copse mount a; cat a/note; copse umount a") == "kept"
    machine.sh("""mount -t tmpfs none /srv; mount -t tmpfs none /var/lib; mkdir /srv/shared /var/lib/copse
        cp -a a.store /var/lib/copse/shared""")
    done = machine.run("copse mount /srv/shared", check=False)
    assert done.returncode == 1 and "copse@shared" in done.stderr and not machine.daemons()


def test_a_dead_mount_can_be_unmounted(machine):
    machine.fstab("create,name=a")
    machine.sh("mount -a")
    machine.sh(f"kill -KILL {' '.join(map(str, machine.daemons()))}")
    until(lambda: not machine.daemons(), "the daemon ends")
    machine.sh("umount $PWD/a -c")
    assert not machine.flags()

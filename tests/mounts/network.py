"""Test hosts: network namespaces on a bridge that leads nowhere else. They share the mount table."""

import contextlib
import itertools
import os
import signal
from pathlib import Path

from shell import run, until

SERIALS = itertools.count()
CROWD = 16


class Namespace:
    def __init__(self):
        self.name = f"copse-test-{os.getpid()}-{next(SERIALS)}"
        self.enter = ["nsenter", f"--net=/run/netns/{self.name}"]
        run("ip", "netns", "add", self.name)

    def run(self, *words, **options):
        return run(*self.enter, *words, **options)

    def ip(self, *commands):
        run("ip", "-netns", self.name, "-batch", "-", input="\n".join(commands) + "\n")

    def pids(self):
        return [int(pid) for pid in run("ip", "netns", "pids", self.name).stdout.split()]

    def signal(self, number):
        for pid in self.pids():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    def kill(self):
        """Kill all its processes, and wait until their last threads have let go of files and ports."""
        def gone(pid):
            try:
                return "\nState:\tZ" in Path(f"/proc/{pid}/status").read_text() and \
                    len(os.listdir(f"/proc/{pid}/task")) == 1
            except (FileNotFoundError, ProcessLookupError):
                return True
        pids = self.pids()
        self.signal(signal.SIGKILL)
        until(lambda: all(map(gone, pids)), f"the processes of {self.name} end")

    def remove(self):
        run("ip", "netns", "delete", self.name)


class Host(Namespace):
    def __init__(self, number):
        super().__init__()
        self.address, self.hardware = f"192.0.2.{number}", f"02:00:00:00:00:{number:02x}"

    def limit(self, mbit, queue="64k"):
        """Let no more than this out of the host. About `queue` bytes can wait, or pass at once after a rest."""
        self.run("tc", "qdisc", "replace", "dev", "eth0", "root", "tbf", "rate", f"{mbit}mbit", "burst", queue,
                 "latency", "50ms")

    def sent(self):
        """The bytes that it has put on the wire."""
        rows = (line.replace(":", " ").split() for line in self.run("cat", "/proc/net/dev").stdout.splitlines())
        return next(int(row[9]) for row in rows if row[0] == "eth0")


class Network:
    def __init__(self, scratch, round_trip_ms=0):
        self.scratch, self.round_trip_ms = scratch, round_trip_ms
        self.hosts = []
        self.switch = Namespace()
        self.switch.ip("link add bridge0 type bridge", "link set bridge0 up")

    def add_host(self):
        number = len(self.hosts) + 1
        host = Host(number)
        self.hosts.append(host)
        bridge = self.delay_line(number) if self.round_trip_ms else "bridge0"
        self.switch.ip(f"link add port{number} type veth peer name eth0 netns {host.name}",
                       f"link set port{number} master {bridge} up")
        host.ip(f"address add {host.address}/24 dev eth0", f"link set eth0 address {host.hardware} up",
                "link set lo up")
        if number > CROWD:
            self.introduce(host)
        return host

    def introduce(self, host):
        """All namespaces share one table of 1024 neighbours, in which permanent entries do not count."""
        def entry(other):
            return f"neighbour replace {other.address} lladdr {other.hardware} dev eth0 nud permanent"
        others = [other for other in self.hosts if other is not host]
        host.ip(*map(entry, others))
        for other in others:
            other.ip(entry(host))

    def delay_line(self, number):
        """Returns a bridge that is a quarter of the round trip from the main one. Not every kernel has netem."""
        bridge, near, far = f"bridge{number}", f"near{number}", f"far{number}"
        hub = self.scratch / f"hub{number}"
        self.switch.ip(f"link add {bridge} up type bridge", f"tuntap add {near} mode tap", f"tuntap add {far} mode tap",
                       f"link set {near} master {bridge} up", f"link set {far} master bridge0 up")
        self.switch.run("sh", "-c", """exec </dev/null >/dev/null 2>&1; vde_switch --daemon --hub --tap "$1" --sock "$2"
                        sleep infinity | wirefilter -v "$2:tap://$3" -d "$4" &""",
                        "-", near, hub, far, self.round_trip_ms / 4)
        return bridge

    def filter(self, rules):
        self.switch.run("nft", "-f", "-", input="flush ruleset\ntable bridge faults {\nchain forward {\n"
                                                f"type filter hook forward priority 0\n{rules}}}\n}}\n")

    def drop(self, pairs):
        """Silently drop the packets of these (sender, receiver) pairs of hosts, and no others."""
        self.filter("".join(f"ip saddr {a.address} ip daddr {b.address} drop\n" for a, b in pairs))

    def lose(self, percent):
        """Drop this share of all packets, at random."""
        for host in self.hosts:
            host.ip("link set eth0 gso_max_segs 1")
        self.filter(f"meta protocol ip numgen random mod 100 < {percent} drop\n")

    def remove(self):
        self.switch.kill()
        for namespace in [*self.hosts, self.switch]:
            namespace.remove()

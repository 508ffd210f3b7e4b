"""A volume under test: real daemons and real mounts, each peer on a host of its own."""

import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

from network import Network
from shell import PATIENCE, run, until

COPSE = Path(os.environ.get("COPSE", Path(__file__).parents[2] / "build/copse")).resolve()
PORT = 7467
FUSE_MAGIC = "65735546"


def copse_for_all(scratch):
    """A copy of the binary that any user can run. The checkout may be closed to them."""
    copy = Path(shutil.copy(COPSE, scratch))
    copy.chmod(0o755)
    return copy


def mounts_below(top):
    """The mount points at or below a directory, innermost first, dead ones included."""
    def unescape(field):
        return re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field)
    lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    points = [Path(os.fsdecode(unescape(line.split()[4]))) for line in reversed(lines)]
    return [point for point in points if point.is_relative_to(top)]


class Peer:
    """`peer / "note"` is a path in its mount, which is `peer.dir`. Its daemon logs to `peer.log`."""

    def __init__(self, name, host, scratch):
        self.name, self.host = name, host
        self.dir, self.store, self.log = scratch / name, scratch / f"{name}.store", scratch / f"{name}.log"
        self.daemon, self.program = None, [COPSE]  # The words that start its daemon.
        self.dir.mkdir()

    def __truediv__(self, name):
        return self.dir / name

    def __repr__(self):
        return self.name

    def copse(self, *words, **options):
        """Run a subcommand on this host. With check=False it may fail."""
        return self.host.run(COPSE, *words, **options)

    def mount_words(self, *options):
        return ["mount", self.dir, "--store", self.store, "--name", self.name, "--listen", self.host.address, *options]

    def launch(self, *options):
        """Start the daemon in the foreground, so that its log and the way that it ends are known."""
        with open(self.log, "ab") as log:
            words = [*self.host.enter, *self.program, *self.mount_words("-f", *options)]
            self.daemon = subprocess.Popen(list(map(str, words)), stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def answers(self):
        """Whether its mount is served. The bare directory answers too, while a dead mount is being replaced."""
        return self.dir in mounts_below(self.dir) and \
            run("stat", "-f", "-c", "%t", self.dir, check=False).stdout.strip() == FUSE_MAGIC

    def mount(self, *options):
        self.launch(*options)
        until(lambda: self.daemon.poll() is not None or self.answers(), f"{self} mounts")
        assert self.daemon.poll() is None, f"{self} exited with {self.daemon.returncode}:\n{self.log.read_text()}"

    def exits(self):
        """Wait for the daemon's end, and return its exit status."""
        status = self.daemon.wait(PATIENCE)
        self.daemon = None
        return status

    def umount(self):
        self.copse("umount", self.dir)
        assert self.exits() == 0

    def crash(self, detach=True):
        """Kill the daemon, and unless told otherwise detach its dead mount."""
        self.daemon.kill()
        assert self.exits() == -signal.SIGKILL, f"{self} had ended by itself"
        if detach:
            run("umount", "--lazy", "--no-canonicalize", self.dir)

    def freeze(self):
        """Stop the daemon. Once its main thread has stopped, no other runs any more of the daemon's code. A notifier
        may never report a stop, since it can be waiting in the kernel for a caller that waits for the main thread."""
        def stopped():
            return re.search(r"^State:\t[TZ]", Path(f"/proc/{self.daemon.pid}/status").read_text(), re.M)
        self.daemon.send_signal(signal.SIGSTOP)
        until(stopped, f"{self} stops")

    def thaw(self):
        self.daemon.send_signal(signal.SIGCONT)

    def invite(self, *options):
        return self.copse("invite", *options, self.dir).stdout.strip()

    def wait(self, *options):
        self.copse("wait", *options, self.dir)

    def report(self, name=""):
        """What `copse status --json` says of a file or of the mount, whose exit status tells its health."""
        return json.loads(self.copse("status", "--json", self / name, check=False).stdout)

    def awaited(self):
        """The names of the peers that it says its writes wait for."""
        return sorted(peer["name"] for peer in self.report()["volume"]["peers"] if peer["awaited"])


class Volume:
    def __init__(self, scratch, round_trip_ms=0):
        self.scratch = scratch
        self.network = Network(scratch, round_trip_ms)
        self.peers = []

    def __getitem__(self, name):
        return next(peer for peer in self.peers if peer.name == name)

    def add_host(self):
        """A peer that has not been started. They are named a to z, then a1 and so on."""
        lap, letter = divmod(len(self.peers), 26)
        self.peers.append(Peer(f"{chr(ord('a') + letter)}{lap or ''}", self.network.add_host(), self.scratch))
        return self.peers[-1]

    def found(self, *options):
        peer = self.add_host()
        peer.mount(*options)
        return peer

    def join(self, *options, through=None):
        token = (through or self.peers[0]).invite()
        peer = self.add_host()
        peer.mount("--join", token, *options)
        return peer

    def start(self, count, *options):
        """Found a volume of `count` mirrors. The options are the founder's."""
        return [self.found(*options), *(self.join() for _ in range(count - 1))]

    def drop(self, *pairs):
        """Silently drop the packets of these (sender, receiver) pairs of peers, and no others."""
        self.network.drop((a.host, b.host) for a, b in pairs)

    def partition(self, *side):
        """Cut these peers off from the rest."""
        pairs = [(inside, outside) for inside in side for outside in self.peers if outside not in side]
        self.drop(*pairs, *(pair[::-1] for pair in pairs))

    def heal(self):
        self.drop()

    def kill(self):
        for peer in self.peers:
            peer.host.kill()

    def remove(self):
        """Leave no process, mount or namespace behind. Returns the peers whose daemons had died unasked."""
        dead = [peer for peer in self.peers if peer.daemon and peer.daemon.poll()]
        self.kill()
        for peer in self.peers:
            if peer.daemon:
                peer.exits()
        for point in mounts_below(self.scratch):
            run("umount", "--lazy", "--no-canonicalize", point)
        self.network.remove()
        return dead

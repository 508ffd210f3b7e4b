"""The workers of test_chaos.py: the files that they start from, their processes and their journals."""

import itertools
import json
import subprocess
import sys
import time

import chaos_steps
from chaos_steps import KINDS, LOCKS, MARK_BYTES, SHARED, TOKENS, sync_directory, version_of
from shell import PATIENCE, until

WORK = "work"  # A directory below the mount point. A peer that is not mounted lacks it, and so takes no writes.


def prepare(top, peer):
    """Make a peer's directory and its first files."""
    (top / peer / "tokens").mkdir(parents=True)
    first = {f"{peer}/log": b"", f"{peer}/data": bytes(MARK_BYTES), f"{peer}/flags": bytes(MARK_BYTES),
             SHARED: version_of("a0"), **dict.fromkeys(LOCKS, b"%010d" % 0)}
    for token in TOKENS:
        first[f"a/tokens/{token}.a0" + ("/inside" if token.startswith("directory") else "")] = token.encode()
    for path, content in first.items():
        if path.startswith(f"{peer}/"):
            (top / path).parent.mkdir(exist_ok=True)
            (top / path).write_bytes(content)
    sync_directory(top / peer)


class Workers:
    """A worker of each kind on each peer. Each is a process, since a lost lock fails all changes by its process."""

    def __init__(self, volume, seed):
        self.volume, self.seed = volume, seed
        self.processes, self.offsets, self.steps = {}, {}, []

    def __enter__(self):
        for peer, kind in itertools.product(self.volume.peers, KINDS):
            words = [*peer.host.enter, sys.executable, "-S", chaos_steps.__file__, peer / WORK, peer, kind, self.seed]
            with open(self.journal(peer.name, kind), "wb") as journal:
                self.processes[peer.name, kind] = subprocess.Popen(map(str, words), stdin=subprocess.PIPE,
                                                                   stdout=journal)
            self.offsets[peer.name, kind] = 0
        return self

    def __exit__(self, failure, *_):
        """Let each finish its step, or after a failure kill it. A call on a frozen daemon outlasts SIGKILL."""
        for peer in self.volume.peers:
            if peer.daemon:
                peer.thaw()
        for process in self.processes.values():
            process.stdin.close()
            if failure:
                process.kill()
        for worker, process in self.processes.items():
            assert process.wait(PATIENCE) == 0 or failure, f"the worker {worker} failed"
        self.read_journals()

    def journal(self, peer, kind):
        return self.volume.scratch / f"{peer}.{kind}.journal"

    def read_journals(self):
        """Add the lines that have been completed since the last call to `steps`."""
        for worker, offset in self.offsets.items():
            with open(self.journal(*worker), "rb") as journal:
                journal.seek(offset)
                lines, newline, _ = journal.read().rpartition(b"\n")
            self.offsets[worker] += len(lines + newline)
            self.steps += map(json.loads, lines.splitlines())

    def progress(self):
        """Wait until every worker has begun a step after this call and had it acknowledged."""
        now, known = time.monotonic(), len(self.steps)

        def all_have_one():
            self.read_journals()
            done = {(step["peer"], step["kind"]) for step in self.steps[known:]
                    if step["start"] > now and not step["error"]}
            assert done == self.processes.keys(), f"these have none: {sorted(self.processes.keys() - done)}"
            return True
        until(all_have_one, "every worker has a step acknowledged")

"""One worker of test_chaos.py: chaos_steps.py DIRECTORY PEER KIND SEED.

It takes steps of one kind until its input ends, and prints a line of JSON for each. A step is acknowledged if none of
its calls failed."""

import contextlib
import errno
import fcntl
import hashlib
import itertools
import json
import os
import random
import select
import sys
import time

PEERS = "abcde"  # Each has made a directory of its name, so the files in different ones have different roots.
KINDS = ["append", "count", "replace", "move", "mark", "read", "edit"]
LOCKS = {"a/counter": fcntl.flock, "c/counter": fcntl.lockf}
SHARED = "b/shared"
TOKENS = ["file1", "file2", "directory1", "directory2"]
MARK_BYTES = 1 << 14
LONGEST_PAUSE = 0.2  # Seconds between steps. It leaves processor time for the tests that run beside this one.


def line_of(label):
    """What the step with this label appends."""
    return f"{label} {'x' * (int(label[1:]) * 53 % 400)}\n".encode()


def version_of(label):
    """What the step with this label puts in place of a file. One in ten is longer than a fetch of 256 KiB."""
    number = int(label[1:])
    size = 300_000 if number % 10 == 9 else 100 + number * 997 % 9000
    return f"{label}\n".encode() + hashlib.shake_128(label.encode()).digest(size)


def label_of(version):
    """The label that a version begins with, or None if the version is not whole."""
    try:
        label = version.partition(b"\n")[0].decode()
        return label if version == version_of(label) else None
    except ValueError:
        return None


def flags_of(peer):
    """A peer's flags are in another directory than its data."""
    return f"{PEERS[PEERS.index(peer) - 1]}/flags"


def token_of(path):
    """The token that a path names, if any. A token's name is TOKEN.LABEL, after the step that last moved it."""
    token = os.path.basename(path).partition(".")[0]
    return token if token in TOKENS else None


@contextlib.contextmanager
def opened(path, flags):
    descriptor = os.open(path, flags, 0o644)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def content(path):
    with open(path, "rb") as file:
        return file.read()


def sync_directory(path):
    with opened(path, os.O_RDONLY) as directory:
        os.fsync(directory)


class Worker:
    """Each kind of step is a method, which notes what it tries in `step` before it tries it."""

    def __init__(self, top, peer, kind, seed):
        self.top, self.peer, self.kind = top, peer, kind
        self.random, self.numbers = random.Random(f"{seed} {peer} {kind}"), itertools.count(1)

    def take_step(self):
        """Returns its entry for the journal. The times are compared only to tell which step came before which."""
        number = next(self.numbers)
        step = {"kind": self.kind, "peer": self.peer, "number": number, "label": f"{self.peer}{number}", "error": None,
                "start": time.monotonic()}
        try:
            # Relative paths keep a step on one mount. Otherwise its fsync could reach a restarted daemon.
            os.chdir(self.top)
            step["mounted"] = True
            getattr(self, self.kind)(step)
        except OSError as error:
            step["error"] = errno.errorcode[error.errno]
        return step | {"end": time.monotonic()}

    def append(self, step):
        step["path"] = f"{self.random.choice(PEERS)}/log"
        with opened(step["path"], os.O_WRONLY | os.O_APPEND) as log:
            os.write(log, line_of(step["label"]))
            os.fsync(log)

    def count(self, step):
        step["path"] = self.random.choice(list(LOCKS))
        with opened(step["path"], os.O_RDWR) as counter:
            LOCKS[step["path"]](counter, fcntl.LOCK_EX)
            step["value"] = int(os.pread(counter, 10, 0)) + 1
            os.pwrite(counter, b"%010d" % step["value"], 0)
            os.fsync(counter)

    def replace(self, step):
        """A worker soon leaves each of its own names for the next, so that later versions do not hide a loss."""
        own = f"{self.random.choice(PEERS[:2])}/saved.{self.peer}{step['number'] // 8}"
        step["path"] = self.random.choice([own, own, SHARED])
        draft = f"{self.random.choice(PEERS)}/draft.{step['label']}"
        with open(draft, "xb") as file:
            file.write(version_of(step["label"]))
            file.flush()
            os.fsync(file.fileno())
        os.rename(draft, step["path"])
        sync_directory(os.path.dirname(step["path"]))

    def move(self, step):
        """Each move gives the token a new name, so that a doubled token cannot replace its copy."""
        token = self.random.choice(TOKENS)
        source = next((f"{peer}/tokens/{name}" for peer in PEERS for name in os.listdir(f"{peer}/tokens")
                       if token_of(name) == token), None)
        if not source:
            raise FileNotFoundError(errno.ENOENT, "it was moved during the search")
        directory = f"{self.random.choice(PEERS.replace(source[0], ''))}/tokens"
        step["source"], step["path"] = source, f"{directory}/{token}.{step['label']}"
        os.rename(source, step["path"])
        sync_directory(directory)

    def mark(self, step):
        """Set a byte of the data, sync it, and then set the same byte of the flags."""
        offset = step["number"] % MARK_BYTES
        with opened(f"{self.peer}/data", os.O_WRONLY) as data, opened(flags_of(self.peer), os.O_WRONLY) as flags:
            os.pwrite(data, b"\1", offset)
            os.fsync(data)
            os.pwrite(flags, b"\1", offset)

    def read(self, step):
        """A mark is one byte and is never cleared, so a read that overlaps a write cannot show a false one."""
        writer = self.random.choice(PEERS)
        flags = content(flags_of(writer))
        data = content(f"{writer}/data")
        step["flags_without_data"] = bool(int.from_bytes(flags, "little") & ~int.from_bytes(data, "little"))
        step["torn"] = not label_of(content(SHARED))

    def edit(self, step):
        """Change a file that all peers change, with no fsync. That may be lost, but then on every replica."""
        path = f"{self.random.choice(PEERS)}/unsynced"
        with opened(path, os.O_WRONLY | os.O_CREAT) as file:
            os.pwrite(file, version_of(step["label"]), self.random.randrange(100_000))
            if self.random.random() < 0.3:
                os.ftruncate(file, self.random.randrange(100_000))
        if self.random.random() < 0.1:
            os.unlink(path)


def main(*arguments):
    worker = Worker(*arguments)
    while not select.select([sys.stdin], [], [], worker.random.uniform(0, LONGEST_PAUSE))[0]:
        print(json.dumps(worker.take_step()), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Failures, bad links and idling, which only Copse is put through."""

import contextlib
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from files import MIB, attribute, write_synced  # type: ignore[import]
from rig import Figures, hosts, poll, populate, timed
from shell import sh  # type: ignore[import]


def failover() -> Figures:
    """Cut off and kill a file's root; time a synced write on a second host until a third reads it."""
    figures = {}
    for files in (1, 100000):
        with hosts() as volume:
            a, b, c = volume.start(3)
            populate(a / "files", files, 100)
            write_synced(a / "note", b"before")
            a.wait("--everywhere")
            volume.partition(a)
            start = time.perf_counter()
            a.crash()
            write_synced(b / "note", b"after")
            poll(c / "note", b"after")
            figures[f"Root of {files} files lost: writable again, s"] = time.perf_counter() - start
    return figures


@contextlib.contextmanager
def writing(paths: list[Path]) -> Iterator[list[float]]:
    """Append and sync to these files without rest. Yields the list of the times that each took."""
    pauses: list[float] = []
    errors: list[OSError] = []
    stop = threading.Event()

    def write() -> None:
        try:
            while not stop.is_set():
                pauses.extend(timed(lambda: write_synced(path, b"x", "ab")) for path in paths)
        except OSError as error:
            errors.append(error)

    writer = threading.Thread(target=write)
    writer.start()
    try:
        yield pauses
    finally:
        stop.set()
        writer.join()
    if errors:
        raise errors[0]


def rolling() -> Figures:
    """One of five peers writes a file that is pinned to each, while the others stop and return in turn."""
    with hosts() as volume:
        *others, writer = peers = volume.start(5)
        for peer in peers:
            write_synced(peer / peer.name, b"")
            os.setxattr(peer / peer.name, "user.copse.policy.root", peer.name.encode())
        writer.wait()
        with writing([writer / peer.name for peer in peers]) as pauses:
            for peer in others:
                peer.umount()
            for peer in others:
                peer.mount()
                time.sleep(1)
        return {"Stopping four of five peers and starting them: longest write, s": max(pauses)}


def busy() -> Figures:
    """Half a minute of writes while other programs keep all processors and the disk busy."""
    with hosts() as volume:
        a, b, _ = volume.start(3)
        write_synced(a / "log", b"")
        os.setxattr(a / "log", "user.copse.policy.root", b"a")
        b.wait()
        epoch = int(attribute(a / "log", "epoch"))
        spin = "timeout 30 sh -c 'while :; do :; done' &" * (4 * (os.cpu_count() or 1))
        flood = f"while :; do dd if=/dev/zero of={volume.scratch}/flood bs=1M count=2048 conv=fsync; done"
        with writing([b / "log"]):
            sh(f"{spin} timeout 30 sh -c '{flood}' || true; wait")
        return {"Processors and disk saturated for 30 s: rise in epoch": int(attribute(a / "log", "epoch")) - epoch}


def uplink() -> Figures:
    """Fifteen hosts at degree 2, with 100 Mbit/s each. Under a writer, one inner node drops to 10 Mbit/s."""
    def rate(seconds: float) -> float:
        start, count = time.monotonic(), 0
        while time.monotonic() < start + seconds:
            os.pwrite(log, block, count % 64 * len(block))
            count += 1
        return count / (time.monotonic() - start)

    with hosts() as volume:
        root, *others = peers = volume.start(15, "--degree", "2")
        write_synced(root / "log", b"")
        root.wait("--everywhere")
        for peer in peers:
            peer.host.limit(100)
        log, block = os.open(root / "log", os.O_WRONLY), os.urandom(MIB // 16)
        rate(5)
        before = rate(5)
        next(peer for peer in others if attribute(peer / "log", "depth") == "1").host.limit(10)
        rate(12)
        after = rate(3)
        os.close(log)
        return {"An inner uplink at a tenth: rate from 12 to 15 s later, % of before": 100 * after / before}


def loss() -> Figures:
    with hosts() as volume:
        peers = volume.start(15, "--degree", "2")
        volume.network.lose(10)
        contents = {peer.name: os.urandom(100000) for peer in peers}
        start = time.perf_counter()
        for peer in peers:
            (peer / peer.name).write_bytes(contents[peer.name])
        for peer in peers:
            for name, content in contents.items():
                poll(peer / name, content)
        return {"10% loss, 15 peers write 100 kB each: all have all, s": time.perf_counter() - start}


def idling(peers: list[Any], seconds: float) -> tuple[float, float]:
    """The most that any peer uses: percent of a core, and bytes sent in a second."""
    def used(peer: Any) -> tuple[float, int]:
        tasks = Path(f"/proc/{peer.daemon.pid}/task").glob("*/schedstat")
        return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9, peer.host.sent()

    time.sleep(10)
    before = [used(peer) for peer in peers]
    time.sleep(seconds)
    spent = [(now[0] - then[0], now[1] - then[1]) for now, then in zip(map(used, peers), before)]
    return 100 * max(core for core, _ in spent) / seconds, max(sent for _, sent in spent) / seconds


def idle() -> Figures:
    with hosts() as volume:
        figures = {"15 idle peers: the busiest, % of a core": idling(volume.start(15), 10)[0]}
    for files in (10, 100000):
        with hosts() as volume:
            peers = volume.start(3)
            populate(peers[0] / "files", files, 100)
            peers[0].wait("--everywhere")
            figures[f"3 idle peers with {files} files: the busiest sends, bytes/s"] = idling(peers, 10)[1]
    return figures


def alarms(peer: Any) -> int:
    return len(re.findall(r"nothing is heard|silent too long| is down| reaching \S+ through ", peer.log.read_text()))


def crowd() -> Figures:
    def epochs() -> int:
        return sum(int(attribute(peer / peer.name, "epoch")) for peer in peers)

    with hosts() as volume:
        joining = timed(lambda: volume.start(50))
        peers = volume.peers
        for peer in peers:
            write_synced(peer / peer.name, b"")
        before = epochs()
        core, sent = idling(peers, 300)
        return {"50 peers join one after another, s": joining,
                "Each a root, idle for 5 minutes: rise in epochs": epochs() - before,
                "Since the first started: silent links, lost peers and relays": sum(map(alarms, peers)),
                "The busiest of them, % of a core": core,
                "The busiest of them sends, bytes/s": sent}


ALONE: dict[str, Callable[[], Figures]] = {
    "failover": failover, "rolling": rolling, "busy": busy, "uplink": uplink, "loss": loss, "idle": idle,
    "crowd": crowd}

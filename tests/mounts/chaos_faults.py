"""The faults of test_chaos.py. A seed decides their kinds, their peers, their order and their least lengths."""

import itertools
import random
import time
from typing import NamedTuple

from chaos_steps import PEERS

KINDS = ["kill", "freeze", "stop", "partition", "block"]
OF_DAEMONS = {"kill", "freeze", "stop"}
PAUSES = [0.1, 0.5, 1.5, 2.5]  # Seconds. A peer is taken for lost after about 1.3 s.


class Fault(NamedTuple):
    kind: str
    peers: str


class Event(NamedTuple):
    action: str  # "begin" or "end"
    fault: Fault
    pause: float  # Seconds until the next event.


def plan(seed, seconds):
    """Rounds of events, whose pauses add up to `seconds` or a little more. Each round begins two or three faults and
    then ends them in any order. Every kind comes once before any comes again."""
    choices = random.Random(seed)
    kinds = (kind for _ in itertools.count() for kind in choices.sample(KINDS, len(KINDS)))
    while seconds > 0:
        faults, running = [], choices.sample(PEERS, len(PEERS))
        for kind in itertools.islice(kinds, choices.choice([2, 3])):
            count = 2 if kind == "block" else choices.choice([1, 1, 2])
            if kind in OF_DAEMONS:
                peers, running = running[:count], running[count:]
            else:
                peers = choices.sample(PEERS, count)
            faults.append(Fault(kind, "".join(sorted(peers))))
        events = [Event("begin", fault, choices.choice(PAUSES)) for fault in faults]
        events += [Event("end", fault, choices.choice(PAUSES)) for fault in choices.sample(faults, len(faults))]
        events[-1] = events[-1]._replace(pause=0)
        seconds -= sum(event.pause for event in events)
        yield events


def dropped_pairs(fault):
    """The (sender, receiver) pairs whose packets a fault drops."""
    pairs = itertools.permutations(PEERS, 2)
    if fault.kind == "partition":
        return [(a, b) for a, b in pairs if (a in fault.peers) != (b in fault.peers)]
    return [(a, b) for a, b in pairs if fault.kind == "block" and a in fault.peers and b in fault.peers]


def begin(kind, peer):
    if kind == "kill":
        peer.crash()
    elif kind == "freeze":
        peer.freeze()
    else:
        peer.daemon.terminate()  # Unlike `copse umount`, this also stops a mount that is busy.


def end(kind, peer):
    if kind == "stop":
        assert peer.exits() == 0, f"{peer} did not stop cleanly"
    if kind == "freeze":
        peer.thaw()
    else:
        peer.mount()


def play(volume, events):
    """Carry out one round. The events are printed, so a failing test shows them."""
    active = []
    for action, fault, pause in events:
        print(f"{time.strftime('%T')} ({time.monotonic():.2f}) {action} {fault.kind} {fault.peers}")
        (active.append if action == "begin" else active.remove)(fault)
        if fault.kind in OF_DAEMONS:
            for name in fault.peers:
                (begin if action == "begin" else end)(fault.kind, volume[name])
        else:
            volume.drop(*((volume[a], volume[b]) for each in active for a, b in dropped_pairs(each)))
        time.sleep(pause)

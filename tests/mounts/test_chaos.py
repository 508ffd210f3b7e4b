"""Overlapping faults on five peers, beside workers whose acknowledged steps are audited at the end.

COPSE_SEED sets the seed, and COPSE_CHAOS_SECONDS how long the faults last in all."""

import errno
import os
import shutil
from collections import Counter

import pytest

import chaos_faults
from chaos_audit import audit, select
from chaos_steps import KINDS, PEERS, SHARED, Worker, line_of, version_of
from chaos_workers import WORK, Workers, prepare
from files import converge, shadowed
from shell import until

SEED = int(os.environ.get("COPSE_SEED", 1))
SECONDS = int(os.environ.get("COPSE_CHAOS_SECONDS", 20))


def start(volume):
    small_cache = "--cache-size", "2M"
    peers = [volume.found(), volume.join(), volume.join("--role", "partial", *small_cache),
             volume.join("--role", "edge", *small_cache), volume.join()]
    (peers[0] / WORK).mkdir()
    for peer in peers:
        until((peer / WORK).exists, f"{peer} sees the directory")
        prepare(peer / WORK, peer.name)
    converge(peers)
    for name in PEERS:
        shadowed(peers[:1], f"{WORK}/{name}", 2)
    return peers


def healthy(peer):
    """Rescued files are allowed, since a failover may lose writes that were not synced."""
    problems = [text for text in peer.report()["volume"]["problems"] if not text.startswith("rescued files")]
    assert not problems, problems
    return True


def alike(peers):
    """A partial peer or an edge gives EIO while its supplier is silent, as on a stalled machine. That must not last."""
    try:
        return converge(peers)
    except OSError as error:
        if error.errno == errno.EIO:
            raise AssertionError("a replica cannot be read") from error
        raise


def test_overlapping_faults_lose_nothing_that_was_acknowledged(volume):
    print(f"seed {SEED}")
    peers = start(volume)
    with Workers(volume, SEED) as workers:
        workers.progress()
        for events in chaos_faults.plan(SEED, SECONDS):
            chaos_faults.play(volume, events)
            workers.progress()
    print("steps:", dict(Counter(step["error"] or "acknowledged" for step in workers.steps)))

    for peer in peers:
        until(lambda: healthy(peer), f"{peer} is healthy")
    until(lambda: alike(peers), "all replicas are alike")
    wrong = audit(peers[0] / WORK, workers.steps)
    assert not wrong, "\n".join(wrong[:20])


def test_the_usual_plan_has_every_kind_of_fault():
    assert {event.fault.kind for events in chaos_faults.plan(1, 20) for event in events} == set(chaos_faults.KINDS)


@pytest.fixture
def local_run(tmp_path, monkeypatch):
    """The steps of all workers, taken in turn in a local directory, which is then the current one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for peer in PEERS:
        prepare(tmp_path, peer)
    workers = [Worker(tmp_path, peer, kind, 1) for peer in PEERS for kind in KINDS]
    steps = [worker.take_step() for _ in range(6) for worker in workers]
    assert audit(tmp_path, steps) == []
    return steps


def findings(top, steps):
    return {line.partition(":")[0] for line in audit(top, steps)}


@pytest.mark.parametrize("finding, path, change", [
    ("append lost", "a/log", lambda lines: lines[1:]),
    ("append repeated", "a/log", lambda lines: lines + lines[-1:]),
    ("append torn", "a/log", lambda lines: lines + [line_of("a1")[:-1]]),
    ("append out of order", "a/log", lambda lines: lines[::-1]),
    ("count lost", "a/counter", lambda lines: [b"%d" % (int(lines[0]) - 1)]),
    ("count too high", "c/counter", lambda lines: [b"%d" % (int(lines[0]) + 1)]),
    ("replace lost", SHARED, lambda lines: [version_of("a0")]),
    ("replace torn", SHARED, lambda lines: [b"".join(lines)[:-1]]),
])
def test_the_audit_finds_a_changed_file(tmp_path, local_run, finding, path, change):
    file = tmp_path / path
    file.write_bytes(b"".join(change(file.read_bytes().splitlines(keepends=True))))
    assert findings(tmp_path, local_run) == {finding}


@pytest.mark.parametrize("finding, pattern, change", [
    ("replace lost", "*/saved.*", os.unlink),
    ("token lost", "*/tokens/directory1.*", shutil.rmtree),
    ("token doubled", "*/tokens/file1.*", lambda path: shutil.copy(path, "b/tokens/file1.copy")),
    ("token damaged", "*/tokens/directory1.*/inside", os.unlink),
    ("move undone", "*/tokens/file1.*", lambda path: path.rename("a/tokens/file1.a0")),
])
def test_the_audit_finds_a_changed_name(tmp_path, local_run, finding, pattern, change):
    change(next(tmp_path.glob(pattern)))
    assert findings(tmp_path, local_run) == {finding}


@pytest.mark.parametrize("finding, kind, change", [
    ("count repeated", "count", {"value": 1}),
    ("move undone", "move", {"source": "a/tokens/file1.a0"}),
    ("unexpected error", "append", {"error": "ENOENT"}),
])
def test_the_audit_finds_a_changed_journal(tmp_path, local_run, finding, kind, change):
    select(local_run, kind=kind)[-1].update(change)
    assert findings(tmp_path, local_run) == {finding}


def test_the_audit_finds_an_older_version_unless_the_newer_steps_failed(tmp_path, local_run):
    older, *newer = select(local_run, kind="replace", path=SHARED)
    (tmp_path / SHARED).write_bytes(version_of(older["label"]))
    assert findings(tmp_path, local_run) == {"replace lost"}
    for step in newer:
        step["error"] = "EIO"
    assert findings(tmp_path, local_run) == set()


def test_the_audit_finds_a_worker_whose_steps_all_failed(tmp_path, local_run):
    for step in select(local_run, kind="append", peer="d"):
        step["error"] = "EROFS"
    assert findings(tmp_path, local_run) == {"nothing acknowledged"}


def test_a_reader_finds_flags_without_their_data_and_a_torn_version(tmp_path, local_run):
    whole = (tmp_path / SHARED).read_bytes()
    (tmp_path / SHARED).write_bytes(whole[:-1])
    for data in tmp_path.glob("*/data"):
        data.write_bytes(data.read_bytes().replace(b"\1", b"\0", 1))
    local_run.append(Worker(tmp_path, "a", "read", 1).take_step())
    (tmp_path / SHARED).write_bytes(whole)
    assert findings(tmp_path, local_run) == {"causal order broken", "torn version read"}

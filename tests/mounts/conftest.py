"""The fixtures. $COPSE names the binary, and COPSE_KEEP=1 keeps each test's stores and logs."""

import os
import shutil
import stat
import tempfile
import threading
from pathlib import Path

import pytest

pytest.register_assert_rewrite("files", "trees", "volume")
from files import shadowed  # noqa: E402  (after the call that gives them pytest's assertions)
from volume import Volume, mounts_below  # noqa: E402

# A call on a mount may be beyond any signal; killing the daemons ends it.
HANG_SECONDS = int(os.environ.get("COPSE_HANG_SECONDS", 600))  # The longest test, sanitized, on a busy machine.
LOG_LINES = 40
ALSO_WITH_AN_EDGE = {"test_editing",
                     *(f"test_posix_{topic}" for topic in "caches files locks maps names random random_maps".split())}

os.umask(0o022)  # Whatever the caller's is. Some tests act as another user, and sudo's caller reads the report.


@pytest.fixture(autouse=True)
def installed_helpers_run_the_installed_binary(monkeypatch):
    """The mount helpers heed $COPSE too, and another user may be unable to reach what it names."""
    monkeypatch.delenv("COPSE", raising=False)


def open_to_all(directory):
    return all(part.stat().st_mode & stat.S_IXOTH for part in [directory, *directory.parents])


@pytest.fixture
def scratch():
    """An empty directory that other users can reach too."""
    usual = Path(tempfile.gettempdir()).resolve()
    path = Path(tempfile.mkdtemp(prefix="copse-test.", dir=usual if open_to_all(usual) else "/tmp")).resolve()
    path.chmod(0o755)
    yield path
    if os.environ.get("COPSE_KEEP"):
        print(f"kept {path}")
    else:
        assert not mounts_below(path)
        shutil.rmtree(path)


@pytest.fixture
def volume(scratch, monkeypatch):
    """A volume with no peers yet. A hang, or a daemon that dies unasked, fails the test."""
    if os.geteuid() != 0:
        pytest.exit("these tests make network namespaces and so need root; tests/run sees to that")
    monkeypatch.setenv("XDG_STATE_HOME", str(scratch / "state"))
    monkeypatch.setenv("XDG_DATA_HOME", str(scratch / "data"))
    made, hung = Volume(scratch), threading.Event()
    watchdog = threading.Timer(HANG_SECONDS, lambda: (hung.set(), made.kill()))
    watchdog.start()
    yield made
    watchdog.cancel()
    dead = made.remove()
    for peer in made.peers:
        if peer.log.exists():
            print(f"log of {peer}:", *peer.log.read_text(errors="replace").splitlines()[-LOG_LINES:], sep="\n  ")
    assert not hung.is_set(), f"hung for {HANG_SECONDS} s"
    assert not dead, f"the daemons of {dead} died"


@pytest.fixture
def trio(volume, request):
    """Three mirrors with default options, once the top directory has its shadows. The second may be an edge."""
    if getattr(request, "param", "mirrors") == "mirrors":
        peers = volume.start(3)
    else:
        peers = [volume.found(), volume.join("--role", "edge"), volume.join()]
        volume.join()  # In the edge's stead as a shadow and a voter.
    shadowed(peers, "", 2)
    return peers


def pytest_generate_tests(metafunc):
    if "trio" in metafunc.fixturenames and metafunc.module.__name__ in ALSO_WITH_AN_EDGE:
        metafunc.parametrize("trio", ["mirrors", "edge"], indirect=True)

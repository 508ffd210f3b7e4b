"""What a service manager, a log, a monitor and a person at a terminal are told."""

import json
import os
import pty
import re
import select
import shlex
import signal
import socket
import subprocess
import sys

import pytest

from files import MIB, shadowed, write_synced
from shell import PATIENCE, run, until
from test_cli import AS_NOBODY, failed, first_start_fails
from volume import COPSE, copse_for_all, mounts_below

METRICS_PORT = 7468
ASK = """
import socket, sys
with socket.create_connection((sys.argv[1], int(sys.argv[2]))) as link:
    link.sendall(sys.stdin.buffer.read())
    sys.stdout.buffer.write(link.makefile("rb").read())
"""


def mailbox(address):
    box = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    box.bind(str(address))
    box.settimeout(PATIENCE)
    return box


def ask(peer, request, check=True):
    """An HTTP exchange with the peer's metrics port."""
    return peer.host.run(sys.executable, "-Sc", ASK, peer.host.address, METRICS_PORT, input=request, check=check)


def scrape(peer):
    head, body = ask(peer, "GET /metrics HTTP/1.1\r\nHost: copse\r\n\r\n").stdout.split("\n\n")
    assert head.startswith("HTTP/1.1 200") and "text/plain; version=0.0.4" in head
    samples = [line.rsplit(" ", 1) for line in body.splitlines() if not line.startswith("#")]
    for name, _ in samples:
        assert f"# TYPE {name.split('{')[0]} gauge\n" in body
    return {name: float(value) for name, value in samples}


def exit_statuses(peer):
    """Of plain `status`, `status --check` and `status --json`."""
    return [peer.copse("status", *flags, peer.dir, check=False).returncode for flags in ([], ["--check"], ["--json"])]


class Terminal:
    """A command with a terminal for its output."""

    def __init__(self, *words, **variables):
        self.shown = b""
        self.screen, end = pty.openpty()
        self.process = subprocess.Popen([*map(str, words)], stdin=subprocess.DEVNULL, stdout=end, stderr=end,
                                        env={**os.environ, "TERM": "xterm", "NO_COLOR": "", **variables})
        os.close(end)

    def read(self):
        assert select.select([self.screen], [], [], PATIENCE)[0], self.shown
        try:
            more = os.read(self.screen, 4096)
        except OSError:  # The command has ended.
            more = b""
        self.shown += more
        return more

    def expect(self, text):
        while text not in self.shown:
            assert self.read(), self.shown

    def end(self):
        while self.read():
            pass
        os.close(self.screen)
        assert self.process.wait(PATIENCE) == 0, self.shown
        return self.shown


@pytest.mark.parametrize("abstract", [False, True])
def test_readiness_is_signalled_when_the_mount_is_usable(volume, scratch, monkeypatch, abstract):
    a = volume.add_host()
    # An abstract name holds only within a network namespace, so the manager runs on the peer's host.
    name = "@manager" if abstract else str(scratch / "manager")
    manager = """
import os, socket, subprocess, sys
box = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
box.bind(os.environ["NOTIFY_SOCKET"].replace("@", "\\0"))
daemon = subprocess.Popen(sys.argv[2:])
print(box.recv(999).split()[0].decode(), os.getxattr(sys.argv[1], "user.copse.root").decode())
daemon.terminate()
print(box.recv(999).split()[0].decode(), daemon.wait())
"""
    monkeypatch.setenv("NOTIFY_SOCKET", name)
    told = a.host.run(sys.executable, "-Sc", manager, a.dir, COPSE, *a.mount_words("-f")).stdout
    assert told.splitlines() == ["READY=1 a", "STOPPING=1 0"]


def test_the_journal_gets_priorities_and_a_failed_start_is_not_ready(volume, scratch, monkeypatch):
    a = volume.add_host()
    a.log.touch()
    monkeypatch.setenv("JOURNAL_STREAM", f"{a.log.stat().st_dev}:{a.log.stat().st_ino}")
    with mailbox(scratch / "manager") as box:
        monkeypatch.setenv("NOTIFY_SOCKET", str(scratch / "manager"))
        a.launch("--no-create")
        assert a.exits() == 1 and not select.select([box], [], [], 0)[0]
    monkeypatch.delenv("NOTIFY_SOCKET")
    a.mount()
    b = volume.join()
    log = a.log.read_text()
    assert re.match(r"<3>the store .* holds no volume\n<3>check", log) and re.search(r"\n<6>copse .* mounted", log)
    assert re.match(r"\d{4}-.*Z info: ", b.log.read_text()), "a stream that is not the journal keeps its dates"


def test_a_detached_daemon_logs_to_syslog_and_never_waits_for_it(volume, scratch):
    """In a mount namespace whose /dev/log is the test's."""
    a = volume.add_host()
    mount = shlex.join(map(str, [COPSE, *a.mount_words()]))
    script = f"""
        mount -t tmpfs none /dev; mknod /dev/fuse c 10 229; mknod /dev/null c 1 3; ln -s {scratch}/logger /dev/log
        {mount}; echo served >{a.dir}/note; cat {a.dir}/note; {COPSE} umount {a.dir}"""
    with mailbox(scratch / "logger") as box, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as other:
        a.host.run("unshare", "--mount", "sh", "-ec", script)
        lines = iter(lambda: box.recv(999).decode(), None)
        assert re.match(rf"<30>copse\[\d+\]: {a.dir}: copse ", next(line for line in lines if "mounted" in line))
        other.setblocking(False)
        with pytest.raises(BlockingIOError):
            for _ in range(100000):
                other.sendto(b"x", str(scratch / "logger"))
        assert a.host.run("unshare", "--mount", "sh", "-ec", script).stdout == "served\n"


def test_status_and_metrics_follow_the_volumes_health(volume, scratch):
    a, b, c = volume.found("--metrics", f":{METRICS_PORT}"), volume.join(), volume.join()
    write_synced(a / "note", b"text")
    shadowed([a], "", 2)
    until(lambda: exit_statuses(a) == [0, 0, 0], "all is well")
    until(lambda: a.copse("status", "--check", a.dir).stdout.startswith("COPSE OK: 3 of 3 peers in reach"))
    well = {"copse_health": 0, "copse_writable": 1, 'copse_peer_heard{peer="c"}': 1,
            'copse_peer_lag_records{peer="c"}': 0}
    until(lambda: well.items() <= scrape(a).items(), "the metrics say so")

    c.crash()
    until(lambda: "c is down" in a.report()["volume"]["problems"] and exit_statuses(a) == [3, 1, 0], "it is degraded")
    until(lambda: re.search(r"health +degraded\n +- c is down\n +- .* short of copies",
                            a.copse("status", a.dir, check=False).stdout), "the causes are shown")
    a.copse("status", a / "note")
    metrics = scrape(a)
    assert metrics['copse_peer_heard{peer="c"}'] == 0 and 'copse_peer_lag_records{peer="c"}' not in metrics

    b.crash()
    until(lambda: exit_statuses(a) == [4, 2, 0], "it is failing")
    assert a.report()["volume"]["health"] == "failing" and scrape(a)["copse_health"] == 2
    assert a.copse("status", a.dir, scratch, check=False).returncode == 1
    binary = copse_for_all(scratch)
    stranger = run(*AS_NOBODY, binary, "status", "--check", a.dir, check=False)
    assert stranger.returncode == 3 and stranger.stdout.startswith("COPSE UNKNOWN: only the owner")
    until(lambda: run(*AS_NOBODY, binary, "status", a.dir, check=False).returncode == 3, "others see it cut off")

    a.crash(detach=False)
    dead = a.copse("status", "--check", a.dir, check=False)
    assert dead.returncode == 2 and re.match("COPSE CRITICAL: .* has ended", dead.stdout)


def test_metrics_are_off_until_asked_for_and_then_remembered(volume):
    a = volume.add_host()
    first_start_fails(a, ["--metrics", "9100"], "--metrics", ":7468")
    first_start_fails(a, ["--metrics", ":7467"], "taken", "--metrics")
    for options, served in [([], False), (["-o", f"metrics={a.host.address}"], True), ([], True),
                            (["--metrics", "none"], False)]:
        a.mount(*options)
        assert ("200 OK" in ask(a, "GET /metrics HTTP/1.0\r\n\r\n", check=False).stdout) == served
        a.umount()


def test_the_metrics_port_refuses_all_else_and_holds_few_descriptors(volume):
    a = volume.found("--metrics", f":{METRICS_PORT}")
    for request, status in [("GET / HTTP/1.1\r\n\r\n", 404), ("DELETE /metrics HTTP/1.1\r\n\r\n", 501),
                            ("nonsense\r\n\r\n", 400), (f"GET /metrics HTTP/1.1\r\nX: {'x' * 9000}\r\n\r\n", 400)]:
        assert ask(a, request).stdout.split()[1] == str(status)
    before = len(os.listdir(f"/proc/{a.daemon.pid}/fd"))
    script = rf"""
        trap '' PIPE
        for n in $(seq 120); do
            exec {{fd}}<>/dev/tcp/{a.host.address}/{METRICS_PORT}
            ((n % 2)) || printf 'GET /metrics HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n%020000d' 1 >&$fd
        done 2>/dev/null
        echo held; read -r"""
    with subprocess.Popen([*a.host.enter, "bash", "-c", script], stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        assert scrape(a)["copse_streams"] == 1
        assert len(os.listdir(f"/proc/{a.daemon.pid}/fd")) < before + 40
        a.daemon.send_signal(signal.SIGTERM)
        assert a.exits() == 0 and not mounts_below(a.dir)
        holder.communicate(timeout=PATIENCE)


def test_colour_is_only_for_terminals_that_want_it(volume):
    a = volume.found()
    until(lambda: exit_statuses(a) == [0, 0, 0], "all is well")
    assert b"\033[1;32mok\033[0m" in Terminal(COPSE, "status", a.dir).end()
    assert b"\033" not in Terminal(COPSE, "status", a.dir, NO_COLOR="1").end()
    assert b"\033" not in Terminal(COPSE, "status", a.dir, TERM="dumb").end()
    assert json.loads(Terminal(COPSE, "status", "--json", a.dir).end())["volume"]["health"] == "ok"
    assert "\033" not in a.copse("status", a.dir).stdout


def test_a_wait_shows_a_terminal_what_it_waits_for_and_clears_the_line(volume):
    a, b = volume.start(2)
    volume.partition(a)
    until(lambda: b.awaited() == ["a"], "b misses a")
    terminal = Terminal(COPSE, "wait", b.dir)
    terminal.expect(b"a is out of reach")
    piped = b.copse("wait", "--timeout", "600ms", b.dir, check=False)
    failed(piped, "timeout")
    assert "waiting" not in piped.stderr
    volume.heal()
    assert terminal.end().endswith(b"\r\033[K")


@pytest.mark.parametrize("audience", ["terminal", "manager"])
@pytest.mark.parametrize("recent", [True, False], ids=["records", "catch-up"])
def test_a_long_join_shows_how_far_it_has_come(volume, scratch, monkeypatch, audience, recent):
    a, b = volume.found(), volume.add_host()
    content = os.urandom(16 * MIB)
    write_synced(a / "large", content)
    if not recent:
        a.umount()
        a.mount()
    a.host.limit(8)
    if audience == "terminal":
        terminal = Terminal(*b.host.enter, COPSE, *b.mount_words("--join", a.invite()))
        terminal.expect(b"catching up: ")
        a.host.limit(10000)
        assert terminal.end().endswith(b"\r\033[K")
    else:
        with mailbox(scratch / "manager") as box:
            monkeypatch.setenv("NOTIFY_SOCKET", str(scratch / "manager"))
            b.launch("--join", a.invite())
            told = box.recv(999)
            assert re.fullmatch(rb"STATUS=Catching up: \d+ (changes|files, .*B)\nEXTEND_TIMEOUT_USEC=\d+", told)
            a.host.limit(10000)
            until(lambda: box.recv(999).startswith(b"READY=1"), "it is ready")
    assert (b / "large").read_bytes() == content

"""The limits of docs/limits.md that a user can reach: up to each all works, and past it comes a refusal.

The larger ones are in tests/unit/cli/daemon/test_limits.c, frames in tests/unit/net/test_frame.c, joins at once in
tests/unit/net/test_mesh.c, connections from outside in test_cli.py, and those to --metrics in test_monitoring.py.
"""

import errno
import fcntl
import os
import socket
import struct
import subprocess

import pytest

from files import write_synced
from shell import until
from test_cli import failed, first_start_fails
from volume import COPSE

KIB = 1024


def refused(code, call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    assert errno.errorcode[caught.value.errno] == errno.errorcode[code]


def test_names_links_and_sizes(volume):
    a = volume.found()
    (a / ("n" * 255)).touch()
    refused(errno.ENAMETOOLONG, (a / ("n" * 256)).touch)
    refused(errno.ENAMETOOLONG, os.rename, a / ("n" * 255), a / ("n" * 256))
    os.symlink("t" * 4095, a / "link")
    assert len(os.readlink(a / "link")) == 4095
    refused(errno.ENAMETOOLONG, os.symlink, "t" * 4096, a / "longer")
    largest = 2**63 - 1
    with open(a / "large", "wb", buffering=0) as file:
        os.pwrite(file.fileno(), b"x", largest - 1)
        refused(errno.EINVAL, os.pwrite, file.fileno(), b"x", largest)
        refused(errno.EFBIG, os.posix_fallocate, file.fileno(), largest, 1)
    assert (a / "large").stat().st_size == largest


def test_hard_links(volume):
    a = volume.found()
    (a / "1").touch()
    for number in range(2, 65001):
        os.link(a / "1", a / str(number))
    refused(errno.EMLINK, os.link, a / "1", a / "more")
    assert (a / "1").stat().st_nlink == 65000
    (a / "2").unlink()
    os.link(a / "1", a / "more")


def test_attributes(volume):
    note = volume.found() / "note"
    note.touch()
    refused(errno.ERANGE, os.setxattr, note, "user.".ljust(256, "n"), b"")
    for number in range(60 * KIB // 256):
        os.setxattr(note, f"user.{number}".ljust(255, "n"), b"")
    refused(errno.ENOSPC, os.setxattr, note, "user.more", b"")
    name = os.listxattr(note)[0]
    os.setxattr(note, name, bytes(64 * KIB))
    refused(errno.E2BIG, os.setxattr, note, name, bytes(64 * KIB + 1))
    assert os.getxattr(note, name) == bytes(64 * KIB) and len(os.listxattr(note)) == 240


def test_acl_entries(volume):
    def acl(entries):
        owner, user, group, mask, other = 1, 2, 4, 16, 32
        tags = [owner, *[user] * (entries - 4), group, mask, other]
        return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", tag, 6, number) for number, tag in enumerate(tags))
    a = volume.found()
    os.setxattr(a.dir, "system.posix_acl_default", acl(511))
    refused(errno.E2BIG, os.setxattr, a.dir, "system.posix_acl_default", acl(512))
    (a / "note").touch()
    assert len(os.getxattr(volume.join("--role", "edge") / "note", "system.posix_acl_access")) == len(acl(511))


def test_locks(volume):
    with open(volume.found() / "note", "wb") as file:
        for number in range(1024):
            fcntl.lockf(file, fcntl.LOCK_EX, 1, 2 * number)
        refused(errno.ENOLCK, fcntl.lockf, file, fcntl.LOCK_EX, 1, 5000)
        fcntl.lockf(file, fcntl.LOCK_UN, 1, 0)
        fcntl.lockf(file, fcntl.LOCK_EX, 3, 5000)
        refused(errno.ENOLCK, fcntl.lockf, file, fcntl.LOCK_UN, 1, 5001)


def test_policies_and_options(volume, scratch):
    a = volume.add_host()
    (scratch / "token").write_bytes(b" " * (64 * KIB + 1))
    first_start_fails(a, ["--name", "n" * 65], "1 to 64")
    first_start_fails(a, ["--join", f"@{scratch}/token"], "more than 64 KiB")
    first_start_fails(a, ["--advertise", ",".join(f"{'h' * 60}{number}.example" for number in range(9))], "512 bytes")
    a.name = "n" * 64
    a.mount()
    for policy, most in [("shadows", 7), ("degree", 64), ("window", 10000)]:
        os.setxattr(a.dir, f"user.copse.policy.{policy}", b"%d" % most)
        refused(errno.EINVAL, os.setxattr, a.dir, f"user.copse.policy.{policy}", b"%d" % (most + 1))
    a.invite("--uses", "1000000000", "--expires", "366d")
    failed(a.copse("invite", "--uses", "1000000001", a.dir, check=False), "1 to 1000000000")
    failed(a.copse("invite", "--expires", "367d", a.dir, check=False), "366d")


def test_open_invitations_and_commands(volume):
    a = volume.found()

    def connect():
        caller = socket.socket(socket.AF_UNIX)
        caller.connect(str(a.store / "control"))
        return caller
    request = b'{"request": "invite", "device": %d, "lifetime": 3600000000, "uses": 1}\n' % a.dir.stat().st_dev
    callers = [connect() for _ in range(256)]
    failed(a.copse("peers", a.dir, check=False), "too many commands")
    for batch in range(0, 256, 32):
        for caller in callers[batch:batch + 32]:
            caller.sendall(request)
        for caller in callers[batch:batch + 32]:
            with caller:
                assert b"copse1" in caller.recv(4 * KIB)
    failed(a.copse("invite", a.dir, check=False), "too many invitations")
    write_synced(a / "note", b"served")


def test_events_that_watch_has_not_read(volume):
    a = volume.found()
    deep = a.dir.joinpath(*15 * ["d" * 250])
    deep.mkdir(parents=True)
    with subprocess.Popen([COPSE, "watch", a.dir], stdout=subprocess.PIPE) as watch:
        try:
            os.set_blocking(watch.stdout.fileno(), False)
            until(lambda: os.utime(a.dir) or watch.stdout.read(), "the watch has begun")
            os.set_blocking(watch.stdout.fileno(), True)
            for number in range(2000):
                (deep / str(number)).mkdir()
            read = sum(map(len, iter(lambda: watch.stdout.readline() or pytest.fail("it ended"), b"overflow .\n")))
            (a / "later").mkdir()
            assert read > 4000 * KIB and b"created later\n" in watch.stdout
        finally:
            watch.kill()

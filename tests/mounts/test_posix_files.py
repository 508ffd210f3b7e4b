"""Permissions, ACLs, special files, holes and extended attributes, as seen from other hosts."""

import errno
import os
import stat
import threading

import pytest

from files import MIB, arrives
from shell import run, sh, together

ALICE, BOB = 4001, 4002


def as_user(user, script, **options):
    return run("sh", "-ec", script, user=user, group=user, extra_groups=[], cwd="/", **options)


def refused(user, script):
    done = as_user(user, script, check=False)
    return done.returncode != 0 and ("denied" in done.stderr or "not permitted" in done.stderr)


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def error_of(function, *arguments):
    with pytest.raises(OSError) as caught:
        function(*arguments)
    return caught.value.errno


def test_the_mount_is_nosuid_nodev_and_noatime_and_reports_room(volume):
    a = volume.found()
    kind, options = sh(f"findmnt -n -o FSTYPE,OPTIONS {a.dir}").split()
    assert kind == "fuse.copse" and {"nosuid", "nodev", "noatime", "default_permissions"} <= set(options.split(","))
    assert 0 < os.statvfs(a.dir).f_bavail <= os.statvfs(a.dir).f_blocks
    assert os.statvfs(a.dir).f_namemax == 255
    assert error_of(os.stat, a / ("n" * 256)) == errno.ENAMETOOLONG


def test_a_change_of_mode_or_owner_is_enforced_on_other_hosts(trio):
    a, b, _ = trio
    (a / "note").write_text("text")
    os.chown(a / "note", ALICE, ALICE)
    a.wait("--everywhere")
    as_user(BOB, f"cat {b / 'note'}")
    (a / "note").chmod(0o600)
    a.wait("--everywhere")
    assert refused(BOB, f"cat {b / 'note'}")
    os.chown(a / "note", BOB, BOB)
    a.wait("--everywhere")
    as_user(BOB, f"perl -e 'chmod 0640, shift or die $!' {b / 'note'}")  # With no stat first.
    assert refused(ALICE, f"chmod 666 {b / 'note'}")


def test_acls_are_inherited_enforced_and_follow_chmod_as_on_a_local_disk(trio, scratch):
    a, b, _ = trio
    script = (f"mkdir d; setfacl -m d:u:{ALICE}:rwx,d:o::- d; umask 077; echo x >d/f; mkdir d/e; mkfifo d/p;"
              f"echo x >d/g; chmod 604 d/g; echo x >d/h; setfacl -b d/h; echo x >plain; setfacl -m o::r plain")
    listing = "getfacl -n d d/e d/f d/g d/h d/p plain; stat -c '%n %A' d/* plain; getfattr -m- plain | grep -c acl || :"
    (scratch / "local").mkdir()
    sh(script, cwd=scratch / "local")
    sh(script, cwd=a.dir)
    a.wait("--everywhere")
    assert sh(listing, cwd=b.dir) == sh(listing, cwd=scratch / "local")
    as_user(ALICE, f"echo y >>{b / 'd/f'}")
    assert refused(BOB, f"cat {b / 'd/f'}") and refused(ALICE, f"echo y >>{b / 'd/g'}")


@pytest.mark.parametrize("write", ["echo x >>", "echo x >", "echo x 1<>", "truncate -s 9 ", "fallocate -l 9 "])
def test_a_write_by_an_ordinary_user_drops_setuid_and_setgid(volume, write):
    note = volume.found() / "note"
    note.touch()
    note.chmod(0o6777)
    sh(f"{write}{note}")
    assert mode_of(note) == 0o6777
    as_user(BOB, f"{write}{note}")
    assert mode_of(note) == 0o777


def test_a_write_drops_file_capabilities(volume):
    note = volume.found() / "note"
    note.touch()
    os.setxattr(note, "security.capability", bytes.fromhex("0100000200200000" + 12 * "00"))
    sh(f"echo x >>{note}")
    assert os.listxattr(note) == []


def test_racing_creates_without_o_excl_all_open_one_file(trio):
    start = threading.Barrier(len(trio))

    def race(peer):
        try:
            for n in range(100):
                start.wait()
                with open(peer / f"{n}", "ab") as file:
                    file.write(peer.name.encode())
        except OSError:
            start.abort()
            raise
    together(*(lambda peer=peer: race(peer) for peer in trio))
    trio[0].wait("--everywhere")
    assert {bytes(sorted((trio[0] / f"{n}").read_bytes())) for n in range(100)} == {b"abc"}


def test_special_files_and_programs_work_on_other_hosts(trio):
    a, b, _ = trio
    os.mkfifo(a / "fifo")
    os.mknod(a / "socket", stat.S_IFSOCK | 0o600)
    os.mknod(a / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
    sh(f"cp /bin/echo {a / 'echo'}")
    a.wait("--everywhere")
    assert (b / "socket").is_socket() and (b / "null").stat().st_rdev == os.makedev(1, 3)
    assert error_of(os.open, b / "null", os.O_RDONLY) == errno.EACCES
    assert sh(f"{b / 'echo'} through >{b / 'fifo'} & cat {b / 'fifo'}") == "through\n"


def test_holes_are_found_punched_and_kept_by_copies(trio):
    a, b, _ = trio
    content = os.urandom(3 * MIB)
    with open(a / "sparse", "wb") as file:
        file.seek(8 * MIB)
        file.write(content)
    sh(f"fallocate --punch-hole -o 9M -l 1M {a / 'sparse'}; cp {a / 'sparse'} {a / 'copy'}")
    arrives([b], "copy", bytes(8 * MIB) + content[:MIB] + bytes(MIB) + content[2 * MIB:])
    with open(b / "copy", "rb") as file:
        assert os.lseek(file.fileno(), 0, os.SEEK_DATA) == 8 * MIB
        assert os.lseek(file.fileno(), 8 * MIB, os.SEEK_HOLE) == 9 * MIB
        assert error_of(os.lseek, file.fileno(), 11 * MIB, os.SEEK_DATA) == errno.ENXIO
        assert os.fstat(file.fileno()).st_blocks * 512 == 2 * MIB


def test_the_status_is_read_only_and_listed_only_to_getfattr(volume):
    note = volume.found() / "note"
    note.touch()
    os.setxattr(note, "user.tag", b"blue")
    assert os.listxattr(note) == ["user.tag"]
    shown = sh(f"getfattr -d {note}")
    assert 'user.copse.root="a"' in shown and 'user.copse.parent=""' in shown and 'user.tag="blue"' in shown
    assert error_of(os.setxattr, note, "user.copse.version", b"7") == errno.EPERM
    assert error_of(os.removexattr, note, "user.copse.version") == errno.EPERM
    assert error_of(os.getxattr, note, "user.copse.nothing") == errno.ENODATA
    assert error_of(os.setxattr, note, "other.tag", b"") == errno.EOPNOTSUPP


def test_a_fixed_owner_is_shown_here_and_not_stored(volume):
    a = volume.found()
    b = volume.join("--owner", f"{BOB}:{BOB}")
    (a / "d").mkdir()
    (a / "d/note").write_text("text")
    os.chown(a / "d", ALICE, ALICE)
    a.wait("--everywhere")
    assert (b / "d/note").stat().st_uid == BOB
    as_user(BOB, f"cp -a {b / 'd/note'} {b / 'd/copy'}")
    b.wait("--everywhere")
    assert (a / "d/copy").stat().st_uid == ALICE

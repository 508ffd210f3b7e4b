"""`copse export`: all that a mount showed comes out of its store, and nothing else changes."""

import hashlib
import os
import stat

from files import MIB, arrives, write_synced
from shell import run, sh
from test_cli import AS_NOBODY, NOBODY, failed
from volume import COPSE, copse_for_all

ODD = os.fsdecode(b"odd\n\xff\x1b")


def export(store, target, *prefix, binary=COPSE):
    return run(*prefix, binary, "export", store, target, check=False)


def likeness(top):
    """All that an export keeps, by path. Times of access are apart, since looking changes them."""
    def describe(path):
        info, content = path.lstat(), None
        if stat.S_ISLNK(info.st_mode):
            content = os.readlink(path)
        elif stat.S_ISREG(info.st_mode):
            content = hashlib.sha256(path.read_bytes()).hexdigest()
        xattrs = {name: os.getxattr(path, name, follow_symlinks=False)
                  for name in os.listxattr(path, follow_symlinks=False) if name != "security.selinux"}
        first_name = first_names.setdefault(info.st_ino, path.relative_to(top))
        links = None if stat.S_ISDIR(info.st_mode) else info.st_nlink
        return (oct(info.st_mode), info.st_uid, info.st_gid, info.st_mtime_ns, info.st_rdev, links, first_name,
                xattrs, content)
    first_names = {}
    return {str(path.relative_to(top)): describe(path) for path in [top, *sorted(top.rglob("*"))]}


def fingerprint(store):
    """Opening a store cuts off the zeros that were written ahead of its log."""
    return {path: hashlib.sha256(path.read_bytes().rstrip(b"\0")).hexdigest()
            for path in store.rglob("*") if path.is_file() and path.name != "lock.mdb"}


def test_every_kind_of_file_comes_out_with_its_attributes(volume, scratch):
    a, target, outside = volume.found(), scratch / "out", scratch / "outside"
    outside.write_text("untouched")
    (a / ODD).write_bytes(os.urandom(3 * MIB + 1))
    sh(f"""
        mkdir -p shut/inner shared; touch empty {'n' * 255}; echo text >shut/inner/note; ln shut/inner/note second
        ln second shared/third; ln -s {outside} link; ln link link-again; ln -s nowhere dangling
        mkfifo pipe; mknod null c 1 3; mknod disk b 259 300
        echo start >sparse; echo middle | dd of=sparse bs=1M seek=8 conv=notrunc status=none; truncate -s 16M sparse
        echo program >setid; chown -h 12:34 setid link pipe shared; chmod 6755 setid
        setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 setid
        setfattr -n user.bytes -v 0x00ff0a second; setfattr -n user.empty . ; setfattr -h -n trusted.mark -v 1 link
        setfacl -m u:56:rwx second pipe; chmod 640 second; setfacl -d -m g:78:rx shared; chmod 3775 shared
        setfattr -n user.copse.policy.window -v 9 shared
        touch -h -d '2001-02-03 04:05:06.123456789' second link shut .; chmod 0 shut; chmod 751 .""", cwd=a.dir)
    os.mknod(a / "socket", stat.S_IFSOCK | 0o600)
    os.utime(a / "empty", ns=(1234567891, -987654321))
    shown, untouched = likeness(a.dir), outside.stat()
    a.umount()
    before = fingerprint(a.store)
    target.mkdir()
    run("setfacl", "-m", "d:u:99:rwx,u:99:rwx", target)
    run("sh", "-c", 'for file; do dd if="$file" iflag=nocache count=0; done', "sh", *a.store.glob("segments/*"))

    done = export(a.store, target)
    assert (done.returncode, done.stderr) == (0, "") and f"Exported {len(shown) - 1} files" in done.stdout
    assert (target / "empty").stat().st_atime_ns == 1234567891
    assert likeness(target) == shown
    assert (target / "sparse").stat().st_blocks * 512 < MIB
    assert outside.stat().st_ctime_ns == untouched.st_ctime_ns
    assert fingerprint(a.store) == before


def test_a_crashed_peers_store_is_exported_and_the_peer_then_goes_on(volume, scratch):
    a, b = volume.start(2)
    write_synced(b / "note", b"synced")
    b.crash()
    assert export(b.store, scratch / "out").returncode == 0
    assert (scratch / "out/note").read_bytes() == b"synced"
    b.mount()
    write_synced(b / "note", b"again")
    arrives([a], "note", b"again")


def test_a_tree_deeper_than_any_path_needs_few_descriptors(volume, scratch):
    def bottom(top, make):
        fd = os.open(top, os.O_RDONLY)
        for _ in range(100):
            if make:
                os.mkdir("d" * 100, dir_fd=fd)
            fd, above = os.open("d" * 100, os.O_RDONLY, dir_fd=fd), fd
            os.close(above)
        return fd
    a = volume.found()
    (a / "note").write_text("deep")
    fd = bottom(a.dir, True)
    os.link(a / "note", "note", dst_dir_fd=fd)
    os.close(fd)
    a.umount()
    assert export(a.store, scratch / "out", "prlimit", "--nofile=40").returncode == 0
    fd = bottom(scratch / "out", False)
    assert os.stat("note", dir_fd=fd).st_ino == (scratch / "out/note").stat().st_ino
    os.close(fd)


def test_a_damaged_file_is_named_and_left_out(volume, scratch):
    a, mark = volume.found(), os.urandom(32)
    (a / "inner").mkdir()
    write_synced(a / "before", b"one")
    write_synced(a / "inner" / ODD, os.urandom(2 * MIB) + mark)
    os.link(a / "inner" / ODD, a / "alias")
    write_synced(a / "after", b"two")
    a.umount()
    segment = next(path for path in a.store.glob("segments/*") if mark in path.read_bytes())
    segment.write_bytes(segment.read_bytes().replace(mark, bytes(32)))
    done = export(a.store, scratch / "out")
    assert done.returncode == 1
    assert r"inner/odd\x0a\xff\x1b: left out" in done.stderr and "alias: left out" in done.stderr
    assert sh("find . -mindepth 1 | sort; cat before after", cwd=scratch / "out").split() == \
        ["./after", "./before", "./inner", "onetwo"]


def test_a_refused_export_changes_nothing(volume, scratch):
    a, target = volume.found(), scratch / "out"
    write_synced(a / "note", os.urandom(2 * MIB))
    witness = volume.join("--role", "witness")
    witness.umount()
    failed(export(a.store, target), "in use", f"copse umount {a.dir}")
    a.umount()
    failed(export(witness.store, target), "witness")
    failed(export(a.dir, target), "no store in")
    failed(export(scratch / "missing", target), "cannot find")
    failed(export(a.store, a.store / "out"), "inside the store")
    failed(export(a.store, target / "deep"), "No such file")
    assert not target.exists() and not (a.store / "out").exists() and not os.listdir(a.dir)
    target.mkdir()
    (target / "precious").touch()
    before = likeness(target)
    failed(export(a.store, target), "not empty", "precious")
    assert likeness(target) == before
    small = ["unshare", "--mount", "sh", "-c", f'mount -t tmpfs -o size=1M none {target} && exec "$@"', "sh"]
    failed(export(a.store, target, *small), "note: left out", "No space", "stopped")


def test_an_ordinary_user_gets_the_content_and_is_told_what_needs_root(volume, scratch):
    a, target = volume.found(), scratch / "out"
    sh(f"""
        mkdir shut; echo mine >shut/note; ln shut/note again; setfattr -n user.tag -v 1 again; chmod 400 again
        setfacl -m u:56:r again; chown -R {NOBODY}:{NOBODY} .; chmod 0 shut
        echo theirs >setid; chmod 4755 setid; mknod null c 1 3""", cwd=a.dir)
    shown = likeness(a.dir)
    a.umount()
    target.mkdir()
    run("chown", "-R", f"{NOBODY}:{NOBODY}", a.store, target)
    done = export(a.store, target, *AS_NOBODY, binary=copse_for_all(scratch))
    assert done.returncode == 1 and "setid: exported without its owner" in done.stderr
    assert "null: left out" in done.stderr and "see the 2 named" in done.stderr
    got = likeness(target)
    assert got.pop("setid")[:2] == ("0o100755", NOBODY)
    assert got == {path: facts for path, facts in shown.items() if path not in ("setid", "null")}

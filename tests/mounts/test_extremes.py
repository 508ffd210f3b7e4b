"""Whatever a root accepts, every other peer takes: as it is written, by catching up, by joining, and in each role."""

import contextlib
import errno
import os
import resource

from files import attribute, write_synced
from shell import until

KIB = 1024
LARGEST = 2**63 - 1


def takers(volume, write):
    """Have the founder write, and yield a peer for each way in which that can reach another."""
    a = volume.found()
    live, away, edge = volume.join("--role", "partial"), volume.join(), volume.join("--role", "edge")
    os.listdir(edge.dir)
    away.umount()
    write(a)
    a.umount()  # It forgets its recent records.
    a.mount()
    away.mount()
    for peer in [live, away, edge, volume.join()]:
        peer.wait("--timeout", "50s")
        yield peer
    assert "must look for a host anew" not in "".join(peer.log.read_text() for peer in volume.peers)


def test_thousands_of_large_xattrs(volume):
    def value(number):
        return b"%8d" % number * 8 * KIB

    def write(a):
        (a / "made").touch()
        for number in range(2500):
            os.setxattr(a / "made", f"user.{number}", value(number))
        (a / "made").rename(a / "heavy")

    for peer in takers(volume, write):
        assert len(os.listxattr(peer / "heavy")) == 2500
        assert all(os.getxattr(peer / "heavy", f"user.{number}") == value(number) for number in range(2500))


def test_the_largest_file_with_many_holes_and_the_longest_names(volume):
    offsets = [*(number * (LARGEST // 20000) for number in range(20000)), LARGEST - 1]

    def write(a):
        with open(a / ("n" * 255), "wb", buffering=0) as file:
            for offset in offsets:
                os.pwrite(file.fileno(), b"x", offset)
        os.symlink("t" * 4095, a / "link")
        os.utime(a / ("n" * 255), ns=(-2**62, 2**62))

    for peer in takers(volume, write):
        assert os.readlink(peer / "link") == "t" * 4095
        with open(peer / ("n" * 255), "rb", buffering=0) as file:
            info = os.fstat(file.fileno())
            assert (info.st_size, info.st_mtime_ns) == (LARGEST, 2**62)
            assert os.lseek(file.fileno(), offsets[-3] + 1, os.SEEK_DATA) == offsets[-2]
            assert all(os.pread(file.fileno(), 2, offset - 1) == b"\0x" for offset in offsets[1:-1:500])


def test_the_most_hard_links_in_one_directory(volume):
    def write(a):
        write_synced(a / "1", b"one file")
        for number in range(2, 65001):
            os.link(a / "1", a / str(number))

    for peer in takers(volume, write):
        assert len(os.listdir(peer.dir)) == (peer / "65000").stat().st_nlink == 65000
        assert (peer / "777").read_bytes() == b"one file"


@contextlib.contextmanager
def descended(top, depth, make=False):
    """A descriptor of the directory `depth` levels down, where no path reaches."""
    directory = os.open(top, os.O_RDONLY)
    try:
        for _ in range(depth):
            if make:
                os.mkdir("d", dir_fd=directory)
            directory, above = os.open("d", os.O_RDONLY, dir_fd=directory), directory
            os.close(above)
        yield f"/proc/self/fd/{directory}"
    finally:
        os.close(directory)


def test_a_policy_above_a_deep_tree(volume):
    depth = 20000

    def write(a):
        with descended(a.dir, depth, make=True) as deepest:
            write_synced(f"{deepest}/note", b"deep")
            os.setxattr(a / "d", "user.copse.policy.window", b"7")
            until(lambda: attribute(f"{deepest}/note", "window") == "7", "the policy has moved the deepest file")

    for peer in takers(volume, write):
        with descended(peer.dir, depth) as deepest, open(f"{deepest}/note", "r+b", buffering=0) as note:
            assert note.read() == b"deep" and attribute(deepest, "policy.window") == "7"
            os.fsync(note.fileno())


def test_more_open_removed_files_than_others_keep(volume):
    a, b = volume.start(2)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    names = [str(number) for number in range(4200)]
    for name in names:
        (a / name).write_text(name)
    b.wait()
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(open(b / name)) for name in names]
        for name in names:
            (a / name).unlink()
        b.wait()
        until(lambda: is_stale(files[-1]), "the root has dropped a file beyond the limit")
        assert [file.read() for file in files] == names
        assert not is_stale(files[0])


def is_stale(file):
    try:
        os.utime(file.fileno())
    except OSError as error:
        return error.errno == errno.ESTALE
    return False

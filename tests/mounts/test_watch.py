"""copse watch."""

import contextlib
import json
import os
import subprocess

from shell import PATIENCE, sh, until
from test_extremes import descended
from volume import COPSE

EDITS = ["mkdir d", ": >d/note", "echo text >>d/note", "chmod 600 d/note", "ln -s nowhere d/link", "mv d/link d/note",
         "mv d ../elsewhere", "mv ../elsewhere e", "rm e/note", "rmdir e"]
EVENTS = ["created top/d", "created top/d/note", "written top/d/note", "attributes top/d/note", "created top/d/link",
          "replaced top/d/note", "removed top/d/link", "removed top/d", "created top/e", "removed top/e/note",
          "removed top/e"]


class Watch:
    def __init__(self, process, output):
        self.process, self.output = process, output

    def lines(self):
        """All but those about the changes that showed it to have begun."""
        return [line for line in self.output.read_text().split("\n")[:-1] if "begun" not in line]


@contextlib.contextmanager
def watching(peer, *options):
    """Watch the directory "top"."""
    output = peer.log.with_suffix(".watch")
    with open(output, "wb") as file, subprocess.Popen([COPSE, "watch", *options, peer / "top"], stdout=file,
                                                      stderr=subprocess.PIPE, text=True) as process:
        try:
            until(lambda: (peer / "top/begun").touch() or output.read_text(), "the watch has begun")
            yield Watch(process, output)
        finally:
            process.kill()


def test_each_change_below_the_path_is_printed_in_order_on_every_peer(trio):
    a, b, c = trio
    (a / "top").mkdir()
    a.wait("--everywhere")
    with watching(c) as plain, watching(a, "--json") as remote, watching(b, "--json") as own:
        for edit in EDITS:
            sh(f"{edit}; echo unwatched >>../topmost", cwd=b / "top")
            b.wait("--everywhere")
        for watch in (plain, remote, own):
            until(lambda: len(watch.lines()) >= len(EVENTS), "all is printed")
        assert plain.lines() == EVENTS
        for watch in (remote, own):
            events = [json.loads(line) for line in watch.lines()]
            assert [f"{event['event']} {event['path']}" for event in events] == EVENTS
            assert {event["own"] for event in events} == {watch is own}
            assert events[1]["version"] < events[2]["version"] < events[3]["version"]


def test_a_change_can_be_read_once_it_is_printed(trio):
    a, b, _ = trio
    sh("mkdir top; echo 0 >top/note", cwd=a.dir)
    b.wait()
    with watching(b) as watch:
        for n in range(1, 10):
            with open(os.open(a / "top/note", os.O_WRONLY), "wb") as note:
                note.write(b"%d" % n)
            until(lambda: len(watch.lines()) == n, "the write is printed")
            assert (b / "top/note").read_text() == f"{n}\n"


def test_what_a_cut_off_peer_missed_is_printed_when_it_catches_up(volume, trio):
    a, _, c = trio
    sh("mkdir top; touch top/changed top/gone", cwd=a.dir)
    c.wait()
    with watching(c) as watch:
        a.wait()
        volume.partition(c)
        sh("echo new >>changed; rm gone; touch new; sync new", cwd=a / "top")
        volume.heal()
        until(lambda: {"written top/changed", "removed top/gone", "created top/new"} <= set(watch.lines()),
              "all is printed")


def test_a_watch_does_not_keep_the_mount_busy_and_ends_with_it(volume):
    a = volume.found()
    (a / "top").mkdir()
    with watching(a) as watch:
        a.umount()
        assert watch.process.wait(PATIENCE) == 1 and "copse: " in watch.process.stderr.read()


def test_changes_too_deep_for_a_path_overflow_and_do_not_hold_the_peer_up(volume):
    """The search for each path passes 65,536 directories before it fails, and one turn affords only a few."""
    a, b = volume.start(2)
    (a / "top").mkdir()
    with descended(a / "top", 65536, make=True) as deepest:
        b.wait("--timeout", "50s")
        with watching(b) as watch:
            b.freeze()
            for number in range(30):
                os.mkdir(f"{deepest}/{number}")
            (a / "top/later").mkdir()
            b.thaw()
            until(lambda: (b / "top/later").exists() and watch.lines(), "the changes are applied")
            assert watch.lines()[0] == "overflow ."

"""scripts/check-structure passes the project, and finds each kind of fault in a small tree."""
import subprocess
import tempfile
import unittest
from pathlib import Path

TOP = Path(__file__).resolve().parents[3]


def source(*includes, defines=None, calls=None):
    text = "/* A file. */\n" + "".join(f'#include "{header}"\n' for header in includes)
    if defines:
        text += f"void {defines}(void)\n{{\n" + (f"\t{calls}();\n" if calls else "") + "}\n"
    return text


SOUND = {
    "include/copse/core/peer/peer.h": source(),
    "src/core/util/low.h": source(),
    "src/core/util/low.c": source("core/util/low.h", defines="low"),
    "src/core/stream/high.h": source(),
    "src/core/stream/high.c": source("core/util/low.h", defines="high", calls="low"),
    "src/cli/main.c": source("copse/core/peer/peer.h"),
    "src/sim/main.c": source("core/stream/high.h"),
}


def check(top):
    return subprocess.run([TOP / "scripts/check-structure", top], capture_output=True, text=True, timeout=100)


def check_with(changes):
    with tempfile.TemporaryDirectory() as top:
        for name, text in (SOUND | changes).items():
            Path(top, name).parent.mkdir(parents=True, exist_ok=True)
            Path(top, name).write_text(text)
        return check(top)


class Structure(unittest.TestCase):
    def assert_passes(self, result):
        self.assertEqual((result.returncode, result.stderr), (0, ""))

    def assert_finds(self, words, changes):
        result = check_with(changes)
        self.assertEqual(result.returncode, 1)
        self.assertIn(words, result.stderr)

    def test_the_project_keeps_its_rules(self):
        self.assert_passes(check(TOP))

    def test_a_sound_tree_passes(self):
        self.assert_passes(check_with({}))

    def test_a_directory_with_no_source_does_not_pass(self):
        with tempfile.TemporaryDirectory() as empty:
            self.assertEqual(check(empty).returncode, 2)

    def test_an_include_of_a_later_folder_is_found(self):
        self.assert_finds("it includes core/stream/high.h", {"src/core/util/low.h": source("core/stream/high.h")})

    def test_an_include_of_a_later_component_is_found(self):
        self.assert_finds("it includes net/link.h",
                          {"src/net/link.h": source(), "src/core/util/low.h": source("net/link.h")})

    def test_a_call_into_a_later_folder_is_found_without_an_include(self):
        self.assert_finds("it calls high()", {"src/core/model/mid.c": source(defines="mid", calls="high")})

    def test_a_name_in_a_comment_is_no_call(self):
        self.assert_passes(check_with({"src/core/model/mid.c": "/* See high(). */\n"}))

    def test_a_circle_within_a_folder_is_found(self):
        self.assert_finds("in a circle", {"src/core/gc/a.c": source(defines="a", calls="b"),
                                          "src/core/gc/b.c": source(defines="b", calls="a")})

    def test_a_private_header_is_not_for_another_component(self):
        self.assert_finds("private to core", {"src/fs/mount.c": source("core/util/low.h")})

    def test_a_private_header_is_not_for_a_public_one(self):
        self.assert_finds("private to core", {"include/copse/core/peer/peer.h": source("core/util/low.h")})

    def test_a_public_header_that_no_other_component_includes_is_found(self):
        self.assert_finds("belongs in src/", {"include/copse/net/link.h": source(),
                                              "src/net/link.c": source("copse/net/link.h")})

    def test_a_relative_include_is_found(self):
        self.assert_finds("not a path from", {"src/core/util/low.h": source("../stream/high.h")})

    def test_a_folder_with_no_place_in_the_order_is_found(self):
        self.assert_finds("no place in the order", {"src/core/misc/thing.c": source()})

    def test_a_file_name_that_is_used_twice_is_found(self):
        self.assert_finds("file name low", {"src/store/low.c": source()})

    def test_a_tag_that_is_used_twice_is_found(self):
        self.assert_finds("tag part", {"src/store/a.c": source() + "struct part {\n\tint a;\n};\n",
                                       "src/net/b.c": source() + "enum part { B };\n"})

    def test_a_file_with_no_opening_comment_is_found(self):
        self.assert_finds("must open with a comment", {"tests/unit/test_a.c": "int a;\n"})


if __name__ == "__main__":
    unittest.main()

"""The audit of test_chaos.py, which compares the final files with the workers' journals.

A step that failed may have taken effect or not, and at any time after its start."""

import math
from collections import Counter

from chaos_steps import KINDS, LOCKS, PEERS, SHARED, TOKENS, label_of, line_of, token_of

# A peer without a root or a host, a path that is replaced twice within a call, and a daemon that has ended.
ALLOWED_ERRORS = {"EROFS", "EIO", "ESTALE", "ENOTCONN", "ECONNABORTED"}
SHARE_NAMES = {"move", "edit"}  # These kinds use names that another worker may have removed.


def select(steps, **fields):
    return [step for step in steps if fields.items() <= step.items()]


def acknowledged(steps):
    return select(steps, error=None)


def done_by(step):
    """The time by which a step has surely taken effect."""
    return math.inf if step["error"] else step["end"]


def repeated(values):
    return [value for value, times in Counter(values).items() if times > 1]


def check_journals(steps):
    for peer in PEERS:
        for kind in KINDS:
            if not acknowledged(select(steps, peer=peer, kind=kind)):
                yield f"nothing acknowledged: {kind} on {peer}"
    for step in steps:
        may_be_missing = step["kind"] in SHARE_NAMES or not step.get("mounted")
        if step["error"] not in {None, *ALLOWED_ERRORS} and not (step["error"] == "ENOENT" and may_be_missing):
            yield f"unexpected error: {step}"
        if step.get("flags_without_data"):
            yield f"causal order broken: {step}"
        if step.get("torn"):
            yield f"torn version read: {step}"


def check_logs(top, steps):
    for path in (f"{peer}/log" for peer in PEERS):
        tried = {line_of(step["label"]): step for step in select(steps, kind="append", path=path)}
        lines, latest_start = (top / path).read_bytes().splitlines(keepends=True), -math.inf
        for line in repeated(lines):
            yield f"append repeated: {line[:20]} in {path}"
        for line in tried.keys() - set(lines):
            if not tried[line]["error"]:
                yield f"append lost: {tried[line]}"
        for line in lines:
            if line not in tried:
                yield f"append torn: {line[:20]} in {path}"
                continue
            if done_by(tried[line]) < latest_start:
                yield f"append out of order: {tried[line]}"
            latest_start = max(latest_start, tried[line]["start"])


def check_counters(top, steps):
    for path in LOCKS:
        tried = [step for step in select(steps, kind="count", path=path) if "value" in step]
        values, final = [step["value"] for step in acknowledged(tried)], int((top / path).read_bytes())
        for value in repeated(values):
            yield f"count repeated: {select(tried, value=value)}"
        if final < max(values, default=0):
            yield f"count lost: {path} is {final}, and {max(values)} was acknowledged"
        if final > len(tried):
            yield f"count too high: {path} is {final} after {len(tried)} tries"


def check_replaced_files(top, steps):
    replaces = select(steps, kind="replace")
    for path in sorted({SHARED, *(step["path"] for step in replaces if "path" in step)}):
        tried = {step["label"]: step for step in select(replaces, path=path)}
        in_place_by = -math.inf
        if (top / path).exists():
            label = label_of((top / path).read_bytes())
            if label in tried:
                in_place_by = done_by(tried[label])
            elif (path, label) != (SHARED, "a0"):
                yield f"replace torn: {path} is no version that was written to it"
                continue
        elif path == SHARED:
            yield f"replace lost: {path} is missing"
        for step in acknowledged(tried.values()):
            if step["start"] > in_place_by:
                yield f"replace lost: {step}"


def check_tokens(top, steps):
    paths = [str(path.relative_to(top)) for path in top.glob("*/tokens/*")]
    for token in TOKENS:
        found = [path for path in paths if token_of(path) == token]
        if len(found) != 1:
            yield f"token {'doubled' if found else 'lost'}: {token} is at {found}"
        for path in found:
            file = top / path / "inside" if token.startswith("directory") else top / path
            if not file.is_file() or file.read_bytes() != token.encode():
                yield f"token damaged: {path}"
    # No name is given twice, so one that was moved away can neither be moved again nor be there at the end.
    moves = acknowledged(select(steps, kind="move"))
    for path in repeated([step["source"] for step in moves] + paths):
        yield f"move undone: {select(moves, source=path)}"


def audit(top, steps):
    """All that is wrong with these steps and the files below `top`, as lines of the form "what: details"."""
    return [*check_journals(steps), *check_logs(top, steps), *check_counters(top, steps),
            *check_replaced_files(top, steps), *check_tokens(top, steps)]

"""Repeat the experiments with five seeds, and write their figures and charts."""

import argparse
import os
import re
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from plots import present

SEEDS = range(1, 6)
ONE_SEED = ("fleet", "runners")  # Each seed of these takes many minutes.
MOUNTS = "mounts"
BENCH = Path(__file__).resolve().parent
COPSE = Path(os.environ["COPSE"])
SIMULATOR = COPSE.with_name("copse-sim")

Run = subprocess.CompletedProcess[str]


def catalogue() -> dict[str, str]:
    usage = subprocess.run([SIMULATOR, "--help"], capture_output=True, text=True, check=True).stdout
    return {**dict(re.findall(r"^  (\S+) +(.*)$", usage, re.MULTILINE)), MOUNTS: "The work of 'volume' on real mounts"}


def simulate(name: str, seed: int, small: bool) -> Run:
    return subprocess.run([SIMULATOR, "experiment", name, "--seed", str(seed), *["--small"] * small],
                          capture_output=True, text=True)


def mount(number: int) -> Run:
    return subprocess.run([*["sudo", "--"] * (os.geteuid() != 0), "env", f"COPSE={COPSE}", "PYTHONDONTWRITEBYTECODE=1",
                           f"PYTHONPATH={BENCH.parent}/tests/mounts", f"PATH={os.environ['PATH']}:/usr/sbin:/sbin",
                           sys.executable, str(BENCH / "twin.py"), str(number)], capture_output=True, text=True)


def record(name: str, runs: list[Run], directory: Path) -> bool:
    """Returns whether all runs ended well, with every claim holding."""
    path, log = directory / f"{name}.csv", directory / f"{name}.log"
    rows = [row for run in runs for row in run.stdout.splitlines()[1:]]
    path.write_text("\n".join(["chart,series,x,seed,value", *rows, ""]))
    log.write_text("".join(run.stderr for run in runs))
    present(path)
    failed = [f"seed {seed} ended with status {run.returncode}" for seed, run in zip(SEEDS, runs) if run.returncode]
    print(f"{name}: {', '.join(failed)}; see {log}" if failed else f"{name}: {len(rows)} figures", flush=True)
    return not failed


def parse() -> argparse.Namespace:
    known = catalogue()
    parser = argparse.ArgumentParser(prog="bench/experiments", description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter,
                                     epilog="\n".join(f"  {name:18}{summary}" for name, summary in known.items()))
    parser.add_argument("directory", metavar="DIR", type=Path, help="for the results; it is made if it is missing")
    parser.add_argument("names", metavar="NAME", nargs="*", default=list(known), help="of those below; by default all")
    parser.add_argument("--jobs", type=int, default=len(os.sched_getaffinity(0)), help="runs at once")
    parser.add_argument("--small", action="store_true", help="with few peers, as the tests run them")
    options = parser.parse_intermixed_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no such experiment: {', '.join(sorted(unknown))}")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    try:
        options.directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make {options.directory}: {error.strerror}")
    if not os.access(options.directory, os.W_OK | os.X_OK):
        parser.error(f"cannot write in {options.directory}")
    return options


def main() -> int:
    options = parse()
    sound = True
    if MOUNTS in options.names:  # Alone, as it runs in real time.
        sound = record(MOUNTS, [mount(number) for number in SEEDS], options.directory)
    pool = ThreadPoolExecutor(options.jobs)
    try:
        started = {name: [pool.submit(simulate, name, seed, options.small)
                          for seed in (SEEDS[:1] if name in ONE_SEED else SEEDS)]
                   for name in dict.fromkeys(options.names) if name != MOUNTS}
        for name, runs in started.items():
            sound &= record(name, [run.result() for run in runs], options.directory)
    finally:
        pool.shutdown(cancel_futures=True)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{usage.ru_utime + usage.ru_stime:.0f} s of processor time; the largest run had {usage.ru_maxrss >> 10} MiB")
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())

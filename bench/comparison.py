"""Doing one work on Copse and on its rivals, and judging the figures by their targets."""

from dataclasses import dataclass
from statistics import median

from rig import Figures, hosts
from systems import SYSTEMS
from works import Target, Work


@dataclass(frozen=True)
class Outcome:
    """Medians over the runs. A ratio is taken within each run."""
    target: Target
    ours: float
    theirs: float
    ratio: float

    @property
    def met(self) -> bool:
        return self.ratio <= self.target.most


def measure(system: str, work: Work) -> Figures:
    try:
        with hosts(work.round_trip_ms) as volume:
            mounts = SYSTEMS[system](volume, work.hosts)
            for peer in volume.peers if work.mbit else []:
                peer.host.limit(work.mbit)
            return work.job(mounts, volume)
    except Exception as error:
        error.add_note(f"The system that was measured is {system}.")
        raise


def judge(target: Target, runs: list[dict[str, Figures]]) -> Outcome:
    ours = [run["Copse"][target.figure] for run in runs]
    theirs = [run[target.rival][target.figure] if target.rival else 1 for run in runs]
    return Outcome(target, median(ours), median(theirs), median(a / b for a, b in zip(ours, theirs)))


def compare(work: Work, count: int) -> list[Outcome]:
    systems = ["Copse", *sorted({target.rival for target in work.targets if target.rival})]
    runs = [{system: measure(system, work) for system in systems} for _ in range(count)]
    return [judge(target, runs) for target in work.targets]

"""Proves the gate on the user's own fork: it flies each mutant until the first failure."""

import json
import random
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from cbfgate.base import assets
from cbfgate.base._scratch import scratch_folder
from cbfgate.base.errors import InputError
from cbfgate.base.files import locked_folder, write_atomically
from cbfgate.base.processes import Child
from cbfgate.checks.result import FlightResult
from cbfgate.conducting.folder import RunFolder
from cbfgate.firmware import marks
from cbfgate.firmware.mutants import CONDITIONS, SKIPS_THE_FILTER, Mutant
from cbfgate.search.cluster import dask_pool, run_apart
from cbfgate.verdict.run import RunVerdict

TARGET = 0.95
# These catch the most for their time. The other flights follow, the shortest first.
_FIRST = ("head_on[3.0]", "keeps_to_the_view[left]", "corner", "boot[extremes]")


@dataclass(frozen=True)
class Fate:
    mutant: Mutant
    caught_by: str = ""
    has_effect: bool = True  # in the healthy flights, it was reached with a value that it changes
    doubted_by: str = ""  # the first flight that it made inconclusive, which is no catch
    shown_by: str = ""  # the first flight whose record is not that of the healthy flight
    leaves_no_trace: bool = False  # every flight that reaches it gave the healthy record

    def __str__(self) -> str:
        if self.caught_by:
            return f"caught    {self.mutant} ({self.caught_by})"
        why = "no flight failed" if self.has_effect else "it changes no value in any flight"
        if self.doubted_by:
            why += f"; {self.doubted_by} is inconclusive"
        if self.shown_by:
            why += f"; it changes the record of {self.shown_by}"
        if self.leaves_no_trace:
            why += "; every record is exactly as without it"
        return f"SURVIVED  {self.mutant} ({why})"


class Mutation:
    """Flies the core suite against mutants. `flags` are those of `cbfgate run`, and name the build
    of the mutants."""

    def __init__(self, flags: Sequence[str], workers: int, show: Callable[[str], None]) -> None:
        self._flags, self._workers, self._show = flags, workers, show

    def run(
        self,
        mutants: list[Mutant],
        most: int | None,
        seed: int,
        out: Path,
        scheduler: str | None = None,
    ) -> list[Fate]:
        """Flies the mutants, or a sample of `most`, and returns their fates. Then each condition is
        tried on the mutant that skips the whole filter, and on one that was caught."""
        rng = random.Random(seed)
        fates: list[Fate] = []
        skips = [mutant for mutant in mutants if mutant.change == SKIPS_THE_FILTER][:1]
        if most is not None:
            count = max(0, min(most - 2 * min(len(CONDITIONS), most // 6), len(mutants)))
            mutants = sorted(_sample(mutants, count, rng), key=lambda mutant: mutant.number)
        conditions = rng.sample(list(CONDITIONS), min(len(CONDITIONS), (most or 10**6) // 6))

        def fly_all(batch: list[Mutant]) -> None:
            futures = [
                pool.submit(
                    _fate,
                    mutant,
                    [name for name, marked in healthy.items() if marked >= mutant.needed_marks],
                    self._flags,
                    Path.cwd(),
                    None if scheduler else children,
                    checksums,
                )
                for mutant in batch
            ]
            for future in futures:
                cleanup.callback(future.cancel)
            for fate in (future.result() for future in futures):
                fates.append(fate)
                self._show(f"[{len(fates)}/{len(mutants) + 2 * len(conditions)}] {fate}")
                write_atomically(
                    out / "mutants.json", json.dumps(list(map(asdict, fates)), indent=1)
                )

        children: set[Child] = set()
        with locked_folder(out), ExitStack() as cleanup:
            pool: Executor = (
                cleanup.enter_context(dask_pool(scheduler))[0]
                if scheduler
                else cleanup.enter_context(ThreadPoolExecutor(self._workers))
            )
            cleanup.callback(_stop, children)
            (out / "mutants.json").unlink(missing_ok=True)
            healthy, checksums = self._fly_healthy(out / "healthy")
            fly_all(mutants)
            caught = [f.mutant for f in fates if f.caught_by and _changes_a_sign(f.mutant)]
            for condition in conditions:
                skips += [
                    replace(m, condition=condition)
                    for m in (*skips[:1], *rng.sample(caught, min(1, len(caught))))
                ]
            fly_all([mutant for mutant in skips if mutant.condition])
        return fates

    def _fly_healthy(self, out: Path) -> tuple[dict[str, set[int]], dict[str, str]]:
        """Flies the core suite with no mutant. Returns each flight's marks, in the order in which
        mutants are to meet the flights, and the checksum of each record."""
        self._show("flying the core suite with no mutant switched on")
        arguments, off = [*self._flags, "-n", str(self._workers)], {marks.MUTANT_VARIABLE: "0,0"}
        run = run_apart(arguments, out.absolute(), Path.cwd(), off)
        if run.verdict != "pass":
            raise InputError(
                f"the filter must pass as it is, but the verdict in {out} is {run.verdict}"
            )

        def place(flight: FlightResult) -> tuple[int, float]:
            name = flight.name.partition("::")[2]
            return _FIRST.index(name) if name in _FIRST else len(_FIRST), flight.sim_seconds

        names = [flight.name for flight in sorted(run.flights, key=place)]
        return {name: marks.read(RunFolder(out).flight(name)) for name in names}, _checksums(run)


def _checksums(run: RunVerdict) -> dict[str, str]:
    """The checksum of each flight's record. A flight that does not repeat exactly has none."""
    return {name: fingerprint.sha256 for name, fingerprint in run.fingerprints.items()}


def _sample(mutants: list[Mutant], count: int, rng: random.Random) -> list[Mutant]:
    """A sample in which each mutant is equally likely, and each firmware part has its share."""
    by_part, start = sorted(mutants, key=lambda mutant: (mutant.part, rng.random())), rng.random()
    return [by_part[int((start + n) * len(mutants) / count)] for n in range(count)]


def _changes_a_sign(mutant: Mutant) -> bool:
    return mutant.part == "filter" and mutant.change.endswith("changes its sign")


def _fate(
    mutant: Mutant,
    names: list[str],
    flags: Sequence[str],
    cwd: Path,
    children: set[Child] | None,
    healthy_checksums: Mapping[str, str] | None = None,
) -> Fate:
    """Flies the mutant through `names`, the flights that reach it, until one catches it.

    Only a flight that turns the run red is a catch. An inconclusive one is not, and nor is a hazard
    that fails as it does without the mutant.
    """
    fate, switch = Fate(mutant, has_effect=bool(names)), {marks.MUTANT_VARIABLE: mutant.switch}
    reaching, checksums = names, dict[str, str]()
    while names:
        with scratch_folder() as folder:
            out, arguments = Path(folder, "results"), [*map(_node_id, names), *flags, "-x"]
            run = run_apart(arguments, out, cwd, switch, children)
            is_refused = bool(RunFolder(out).refusal())
        missed = [flight for flight in run.flights if flight.counts_as != "pass"]
        if failed := next((flight for flight in missed if flight.counts_as == "fail"), None):
            checks = [name for name, check in failed.checks.items() if check.verdict == "fail"]
            return Fate(mutant, f"{failed.name} is fail: {', '.join(checks)}")
        checksums |= _checksums(run)
        if not missed:
            break
        fate = replace(fate, doubted_by=fate.doubted_by or missed[0].name)
        names = [] if is_refused else names[names.index(missed[0].name) + 1 :]
    healthy = healthy_checksums or {}
    compared = [name for name in reaching if name in checksums and name in healthy]
    shown_by = next((name for name in compared if checksums[name] != healthy[name]), "")
    is_same = fate.has_effect and compared == reaching and not (shown_by or fate.doubted_by)
    return replace(fate, shown_by=shown_by, leaves_no_trace=is_same)


def tally(fates: Sequence[Fate]) -> tuple[int, int]:
    """How many mutants were caught, and how many change a value in some flight."""
    return sum(bool(fate.caught_by) for fate in fates), sum(fate.has_effect for fate in fates)


def _stop(children: set[Child]) -> None:
    for child in list(children):
        child.stop()


def _node_id(name: str) -> str:
    file, _, scenario = name.partition("::")
    return f"{assets.SCENARIOS}/test_{file}.py::test_{scenario}"

"""Proves the gate on the user's own filter: it flies each mutant until the first failure."""

import json
import os
import random
import sys
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from cbfgate.base.errors import InputError, RigError
from cbfgate.base.files import last_lines, locked_folder, write_atomically
from cbfgate.base.processes import Child
from cbfgate.firmware import marks
from cbfgate.firmware.mutants import CONDITIONS, SKIPS_THE_FILTER, Mutant
from cbfgate.gate.folder import RunFolder
from cbfgate.verdict.run import BAD_INPUT, RunVerdict

TARGET = 0.95
# Parts of the core suite, with those first that catch the most for their time.
_QUICK = "(head_on and 3.0) or keeps_to_the_view or corner"
_PAIRS = "boot and not enduring and not extremes"
_REST = f"not boot and not ({_QUICK})"
_PARTS = (_QUICK, "extremes", _PAIRS, _REST, "enduring")
_PARTS_IF_CONDITIONAL = ("extremes", _PAIRS, "enduring", _QUICK, _REST)


@dataclass(frozen=True)
class Fate:
    mutant: Mutant
    caught_by: str = ""
    has_effect: bool = True  # in the healthy flights, it was reached with a value that it changes

    def __str__(self) -> str:
        if self.caught_by:
            return f"caught    {self.mutant} ({self.caught_by})"
        why = "every flight passed" if self.has_effect else "it changes no value in any flight"
        return f"SURVIVED  {self.mutant} ({why})"


class Mutation:
    """`flags` are those of `cbfgate run`, with the build of the mutants."""

    def __init__(self, flags: Sequence[str], workers: int, show: Callable[[str], None]) -> None:
        self._flags, self._workers, self._show = flags, workers, show
        self._children: set[Child] = set()
        self._is_stopped = False

    def run(self, mutants: list[Mutant], most: int | None, seed: int, out: Path) -> list[Fate]:
        """Then each condition is put on the whole filter, and on one mutant that was caught."""
        rng = random.Random(seed)
        fates: list[Fate] = []
        skips = [mutant for mutant in mutants if mutant.change == SKIPS_THE_FILTER][:1]
        if most is not None:
            count = max(0, min(most - 2 * min(len(CONDITIONS), most // 6), len(mutants)))
            mutants = sorted(rng.sample(mutants, count), key=lambda mutant: mutant.number)
        conditions = rng.sample(list(CONDITIONS), min(len(CONDITIONS), (most or 10**6) // 6))

        def fly_all(batch: list[Mutant]) -> None:
            for fate in pool.map(lambda mutant: self._fate(mutant, effective), batch):
                fates.append(fate)
                self._show(f"[{len(fates)}/{len(mutants) + 2 * len(conditions)}] {fate}")
                write_atomically(
                    out / "mutants.json", json.dumps(list(map(asdict, fates)), indent=1)
                )

        with locked_folder(out), ThreadPoolExecutor(self._workers) as pool:
            (out / "mutants.json").unlink(missing_ok=True)
            try:
                effective = self._fly_healthy(out / "healthy")
                fly_all(mutants)
                caught = [f.mutant for f in fates if f.caught_by and "sign" in f.mutant.change]
                for condition in conditions:
                    skips += [
                        replace(m, condition=condition)
                        for m in (*skips[:1], *rng.sample(caught, min(1, len(caught))))
                    ]
                fly_all([mutant for mutant in skips if mutant.condition])
            finally:
                self._is_stopped = True
                for child in list(self._children):
                    child.stop()
        return fates

    def _fly_healthy(self, out: Path) -> set[int]:
        self._show("flying the core suite with no mutant switched on")
        run = self._fly(["-n", str(self._workers)], "0,0", out)
        if run.verdict != "pass":
            raise InputError(
                f"the filter must pass as it is, but the verdict in {out} is {run.verdict}"
            )
        return {
            slot
            for flight in run.flights
            for slot in marks.read(RunFolder(out).flight(flight.name))
        }

    def _fate(self, mutant: Mutant, effective: set[int]) -> Fate:
        if mutant.number not in effective:
            return Fate(mutant, has_effect=False)
        for part in _PARTS_IF_CONDITIONAL if mutant.condition else _PARTS:
            with tempfile.TemporaryDirectory(prefix="cbfgate-mutant-") as folder:
                run = self._fly(["-x", "-k", part], mutant.switch, Path(folder, "results"))
            for flight in (flight for flight in run.flights if flight.verdict != "pass"):
                missed = [
                    name for name, check in flight.checks.items() if check.verdict == flight.verdict
                ]
                why = ", ".join(missed) or flight.reason.partition("\n")[0]
                return Fate(mutant, f"{flight.name} is {flight.verdict}: {why}")
        return Fate(mutant)

    def _fly(self, arguments: list[str], switch: str, out: Path) -> RunVerdict:
        if self._is_stopped:
            raise RigError("the run was interrupted")
        env = {k: v for k, v in os.environ.items() if not k.startswith("PX4_")}
        command = [
            sys.executable,
            "-m",
            "cbfgate",
            "run",
            *self._flags,
            *arguments,
            "--out",
            str(out),
        ]
        with tempfile.NamedTemporaryFile(prefix="cbfgate-") as log:
            child = Child(command, Path(log.name), env=env | {marks.MUTANT_VARIABLE: switch})
            self._children.add(child)
            code = child.wait()
            self._children.discard(child)
            child.stop()
            run = RunVerdict.load(out) if (out / "verdict.json").exists() else None
            if run is None or (code == BAD_INPUT and switch == "0,0") or not run.flights:
                raise RigError(f"the gate could not fly:\n{last_lines(Path(log.name))}")
        return run

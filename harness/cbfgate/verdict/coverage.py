"""Which statements, conditions and inputs of the firmware's code the flights tested."""

import json
from collections.abc import Collection
from typing import Literal

from pydantic import BaseModel

from cbfgate.base.files import read_text
from cbfgate.firmware.build import Build
from cbfgate.firmware.marks import SLOTS

_GAPS = {
    "line": "never ran",
    "true": "was never true",
    "false": "was never false",
    "first": "never gave its first argument",
    "other": "always gave its first argument",
    "input": "never varied",
}


class Probe(BaseModel):
    """One statement, or one outcome of a test, and whether any flight took it."""

    file: str
    line: int
    slot: int
    # A statement, one outcome of a test or of a minimum or clamp, or a read of a topic's field.
    kind: Literal["line", "true", "false", "first", "other", "input"]
    text: str
    nth: int  # among the file's probes of the same kind and text
    is_taken: bool = False
    only_value: int = 0  # a digest, of an input that was read and did not vary
    digest: str = ""  # of its function and text
    author: Literal["own", "unknown"] = "own"  # the fork's, or perhaps PX4's
    # A baseline knows this probe only if its build had: probes on conditions, or a git history.
    needs: Literal["", "conditions", "history"] = ""

    @property
    def key(self) -> str:
        """A name for the probe that outlasts edits elsewhere in its file."""
        return self.digest or f"{self.file} {self.kind} {self.nth} {self.text}"

    @property
    def gap(self) -> str:
        return f"`{self.text}` {_GAPS[self.kind]}"

    @property
    def counts(self) -> bool:
        """Whether the probe counts. An input does only once it has been read from a topic."""
        return self.kind != "input" or self.is_taken or bool(self.only_value)

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.gap}"


class Coverage(BaseModel):
    """A build's probes, and the source lines around them."""

    probes: list[Probe]
    sources: dict[str, dict[int, str]]  # lines by their number
    # By key, the slots of all that needs no report: of PX4's own code, which has slot 0, and of
    # what was taken in code of unknown origin.
    settled: dict[str, int] = {}
    not_simulated: list[str] = []  # files of the fork's that the build does not compile

    @classmethod
    def of(cls, build: Build) -> "Coverage | None":
        """A build's coverage with nothing taken yet. None unless `cbfgate build` put probes in."""
        file = build.folder / "firmware.json"
        try:
            return (
                cls.model_validate(json.loads(read_text(file))["coverage"])
                if file.exists()
                else None
            )
        except (ValueError, KeyError):
            return None

    @property
    def gaps(self) -> list[Probe]:
        """The probes that no flight took, in the code that is known to be the fork's."""
        return [probe for probe in self._of("own") if not probe.is_taken]

    @property
    def keys(self) -> list[str]:
        return [*(probe.key for probe in self.probes), *self.settled]

    def new_gaps(self, keys: Collection[str], probed: Collection[str]) -> list[Probe]:
        """The probes that no flight took and that a baseline's `keys` lack. `probed` says which
        kinds of probe the baseline's build had."""
        return [
            probe
            for probe in self._of("own", "unknown")
            if not probe.is_taken and probe.key not in keys and probe.needs in ("", *probed)
        ]

    def _of(self, *authors: str) -> list[Probe]:
        return [probe for probe in self.probes if probe.author in authors and probe.counts]

    @property
    def taken(self) -> set[int]:
        """The probes that were taken, encoded as a flight's marks."""
        marked = (probe for probe in self.probes if probe.is_taken or probe.only_value)
        return {probe.slot + SLOTS * probe.only_value for probe in marked} | {
            *self.settled.values()
        } - {0}

    def with_taken(self, slots: Collection[int]) -> "Coverage":
        """The coverage, with the probes that those marks show as taken. An input that had one value
        in one flight, and another in another, has varied."""
        values: dict[int, set[int]] = {}
        for number in slots:
            values.setdefault(number % SLOTS, set()).add(number // SLOTS)
        probes, settled = [], dict(self.settled)
        for probe in self.probes:
            seen = values.get(probe.slot, set())
            is_taken = 0 in seen or len(seen) > 1
            found = {"is_taken": is_taken, "only_value": 0 if is_taken else max(seen, default=0)}
            if is_taken and probe.author == "unknown":
                settled[probe.key] = probe.slot
            else:
                probes.append(probe.model_copy(update=found))
        return self.model_copy(update={"probes": probes, "settled": settled})

    def summary(self) -> str:
        def share(*kinds: str) -> str:
            taken = [probe.is_taken for probe in self._of("own") if probe.kind in kinds]
            return f"{sum(taken)} of {len(taken)}"

        text = (
            f"Of the filter's code and the fork's other changes, the flights ran {share('line')} "
            f"statements and took {share('true', 'false', 'first', 'other')} branches."
        )
        if any(probe.kind == "input" for probe in self._of("own")):
            text += f" They varied {share('input')} inputs."
        if self.not_simulated:
            text += f" A simulation does not compile {', '.join(self.not_simulated)}."
        return text

    def listing(self, file: str) -> list[tuple[int, str, str]]:
        """Each line's number and text, and its gaps."""
        gaps = [probe for probe in self.gaps if probe.file == file]
        return [
            (number, text, "; ".join(probe.gap for probe in gaps if probe.line == number))
            for number, text in self.sources[file].items()
        ]

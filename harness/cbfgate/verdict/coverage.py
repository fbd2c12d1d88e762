"""Which lines and branches of the firmware's own filter code the flights took."""

import json
from collections.abc import Collection
from typing import Literal

from pydantic import BaseModel

from cbfgate.base.files import read_text
from cbfgate.firmware.build import Build


class Probe(BaseModel):
    file: str
    line: int
    slot: int
    kind: Literal["line", "true", "false"]  # a statement, or one outcome of a test
    text: str
    nth: int  # among the file's probes of the same kind and text
    is_taken: bool = False

    @property
    def key(self) -> str:
        """It outlasts edits elsewhere in the file."""
        return f"{self.file} {self.kind} {self.nth} {self.text}"

    @property
    def gap(self) -> str:
        return f"`{self.text}` " + (
            "never ran" if self.kind == "line" else f"was never {self.kind}"
        )

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.gap}"


class Coverage(BaseModel):
    probes: list[Probe]
    sources: dict[str, dict[int, str]]  # lines by their number

    @classmethod
    def of(cls, build: Build) -> "Coverage | None":
        """With nothing taken yet. Only `cbfgate build` puts probes in."""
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
        return [probe for probe in self.probes if not probe.is_taken]

    @property
    def taken(self) -> set[int]:
        return {probe.slot for probe in self.probes if probe.is_taken}

    def with_taken(self, slots: Collection[int]) -> "Coverage":
        probes = [
            probe.model_copy(update={"is_taken": probe.slot in slots}) for probe in self.probes
        ]
        return Coverage(probes=probes, sources=self.sources)

    def summary(self) -> str:
        lines = [probe.is_taken for probe in self.probes if probe.kind == "line"]
        branches = [probe.is_taken for probe in self.probes if probe.kind != "line"]
        return (
            f"Of the filter's code and its callers, the flights ran {sum(lines)} of {len(lines)} "
            f"statements and took {sum(branches)} of {len(branches)} branches."
        )

    def listing(self, file: str) -> list[tuple[int, str, str]]:
        """Each line's number and text, and its gaps."""
        gaps = [probe for probe in self.gaps if probe.file == file]
        return [
            (number, text, "; ".join(probe.gap for probe in gaps if probe.line == number))
            for number, text in self.sources[file].items()
        ]

"""A failure that a search found, and its two files: a world and an ordinary scenario."""

from pathlib import Path

from cbfgate.base.files import write_atomically
from cbfgate.config.options import Options
from cbfgate.config.settings import Section
from cbfgate.filters import registry
from cbfgate.search.case import HEIGHT_M, Case
from cbfgate.search.outcome import Outcome
from cbfgate.search.shrink import OPTIONAL
from cbfgate.world._sdf_writer import world_sdf


class Finding(Section):
    case: Case
    outcome: Outcome
    repeats: bool = True  # on the full model rig, if a quick flight found it
    name: str = ""
    confirmed: bool = False
    confirmation: str = "not confirmed: no firmware was named with --px4"

    @property
    def kind(self) -> str:
        """The kind of failure, in words. Two findings of one kind are near-duplicates."""
        needs = [name for name in OPTIONAL if getattr(self.case, name)]
        count = len(self.case.obstacles)
        return f"{self.outcome.nearest}; {count} obstacle(s); needs {', '.join(needs) or 'no more'}"

    @property
    def flight_name(self) -> str:
        """The name that the plugin will give this flight, and from which its noise is drawn."""
        return f"{self.name}::{self.name}"


def distinct(findings: list[Finding]) -> list[Finding]:
    """The best of each kind, best first: one that repeats, and then the deepest."""
    kinds: dict[str, Finding] = {}
    for finding in sorted(findings, key=lambda f: (not f.repeats, f.outcome.margin_m)):
        kinds.setdefault(finding.kind, finding)
    return [f.model_copy(update={"name": f"case_{i}"}) for i, f in enumerate(kinds.values(), 1)]


def write_scenario(finding: Finding, options: Options, folder: Path) -> None:
    case, name = finding.case, finding.name
    names = sorted({type(thing).__name__ for thing in (case.pilot, *case.faults())})
    clearance_m = finding.outcome.margin_m + options.settings.limits.clearance_m
    flown = registry.in_words(options.filter)
    lines = [
        f'"""Found by `cbfgate search`, with the {flown} filter on the {options.rig} rig.',
        "",
        f"Least clearance {clearance_m:.2f} m: {finding.kind}.",
        *([] if finding.repeats else ["It did not fail again on the full model rig."]),
        f"{finding.confirmation[0].upper()}{finding.confirmation[1:]}.",
        '"""',
        "",
        "import pytest",
        "",
        f"from cbfgate import {', '.join(names)}",
        "",
        "",
        f'@pytest.mark.world("{name}.sdf")',
        *([f"@pytest.mark.params(**{options.params!r})"] if options.params else []),
        "@pytest.mark.free_flight",
        f"async def test_{name}(drone):",
        f"    await drone.take_off(height={HEIGHT_M}, heading={case.nose_off_deg})",
        *(f"    drone.inject({fault!r})" for fault in case.faults()),
        f"    pilot = {case.pilot!r}",
        f"    await drone.fly(pilot, seconds={case.seconds:g})",
    ]
    write_atomically(folder / f"{name}.sdf", world_sdf(name, case.solids()))
    write_atomically(folder / f"test_{name}.py", "\n".join(lines) + "\n")

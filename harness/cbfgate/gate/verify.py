"""Whether a run clears exactly this source, with these parameters, for flashing."""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from cbfgate.base import assets
from cbfgate.config.options import REHEARSALS
from cbfgate.config.parameters import PAPER_TUNING
from cbfgate.config.settings import Limits
from cbfgate.firmware.source import describe_tree
from cbfgate.gate.rejudge import rejudge
from cbfgate.verdict.run import RunVerdict

_FLIGHT_CODE = re.compile(
    r"src/(modules/mc_pos_control|lib/qpoases)/(?!.*CMakeLists)|msg/(Tof|Cbf)"
)


def objections(run_dir: Path, tree: Path, params: Mapping[str, float]) -> list[str]:
    """None at all means yes."""
    run = RunVerdict.load(run_dir)
    source = describe_tree(tree)
    found = [
        *_about_the_run(run),
        *(f"limits.{name} was loosened" for name in run.settings.limits.looser_than(Limits())),
        *_about_the_parameters(PAPER_TUNING | run.params, PAPER_TUNING | dict(params)),
    ]
    firmware = run.firmware or {}
    if run.firmware_flown and "source_sha256" not in firmware:
        found.append(
            f"the flown source is unknown: {firmware.get('source_unknown', 'not recorded')}"
        )
    elif run.firmware_flown and firmware["source_sha256"] != source["source_sha256"]:
        found.append(f"{tree} is not the source that was flown: {_difference(firmware, source)}")
    found += _about_the_repairs(firmware)
    if not found:  # the records decide, and not a file that anyone can edit
        found += [
            f"judged again from its record, {flight.name} is {flight.verdict}"
            for flight, stored in zip(
                rejudge(run_dir, None, False).flights, run.flights, strict=False
            )
            if flight.verdict != stored.verdict
        ]
    return found


def _about_the_run(run: RunVerdict) -> Iterator[str]:
    if run.rig in REHEARSALS:
        yield f"the run was a rehearsal on the {run.rig} rig, which flies no firmware"
    scope = run.scope
    if scope is None or scope.suite == "stress" or scope.paths:
        yield "the run was not `cbfgate run` of the shipped core suite"
    elif scope.keyword:
        yield f"the run was a subset, chosen with -k {scope.keyword!r}"
    elif scope.shipped_sha256 != assets.scenarios_sha256():
        yield "the run flew other scenarios than this cbfgate ships"
    yield from (f"the run is not complete: {problem}" for problem in run.problems)
    yield from run.regressions
    if missing := set(run.selected) - {flight.name for flight in run.flights}:
        yield f"{len(missing)} flights are in other shards; use `cbfgate merge`"
    if not run.flights:
        yield "nothing was flown"
    for flight in run.flights:
        verdict = flight.counts_as if flight.stress or flight.regressions else flight.verdict
        if verdict != "pass":
            yield f"{flight.name}: {verdict}"
    if run.verdict != "pass":
        yield f"the run's verdict is {run.verdict}"


def _about_the_repairs(firmware: Mapping[str, Any]) -> Iterator[str]:
    """The tree is flashed without them, so they may not change what flies."""
    for repair, names in _repairs(firmware).items():
        if flown := [name for name in names if _FLIGHT_CODE.match(name)]:
            yield f"{repair} changed {flown[0]} for the flights only; make that change in the tree"


def _repairs(firmware: Mapping[str, Any]) -> dict[str, list[str]]:
    patches = {f"the patch {p['file']}": p["touches"] for p in firmware.get("patches", ())}
    pins = firmware.get("submodules", {}).items()
    return patches | {f"commit {commit[:12]} of {name}": [name] for name, commit in pins}


def caveats(run: RunVerdict) -> list[str]:
    """What a verified run does not show."""
    firmware = run.firmware or {}
    repairs = [*_repairs(firmware)]
    repairs += ["cbfgate's MAVLink definitions"] * firmware.get("added_messages", False)
    return [f"It was flown with {repair}, which the tree lacks." for repair in repairs]


def _about_the_parameters(flown: Mapping[str, float], wanted: Mapping[str, float]) -> Iterator[str]:
    for name in sorted(flown.keys() | wanted.keys()):
        if not math.isclose(flown.get(name, math.nan), wanted.get(name, math.nan), rel_tol=1e-6):
            was, now = (f"{v[name]:g}" if name in v else "its default" for v in (flown, wanted))
            yield f"{name} was flown at {was}, and is to be flashed at {now}"


def _difference(flown: Mapping[str, object], now: Mapping[str, object]) -> str:
    if flown.get("commit") != now["commit"]:
        return f"commit {flown.get('commit')} was flown, and it is at {now['commit']}"
    if (flown.get("patch") == "hardened") != (now["patch"] == "hardened"):
        return "only one of them has the hardened filter"
    return "its files differ; see `git status`"

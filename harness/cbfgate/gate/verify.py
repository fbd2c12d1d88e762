"""Whether a run clears exactly this source, with these parameters, for flashing."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbfgate.base import assets
from cbfgate.base.errors import InputError
from cbfgate.base.files import write_atomically
from cbfgate.base.ulog_file import open_log
from cbfgate.config.options import REHEARSALS, wanted_parameters
from cbfgate.config.parameter_file import to_qgroundcontrol
from cbfgate.config.parameters import is_applied
from cbfgate.config.settings import Limits, load_settings
from cbfgate.firmware.source import describe_tree
from cbfgate.gate import equipment
from cbfgate.gate.cleared import Cleared
from cbfgate.gate.folder import RunFolder
from cbfgate.gate.rejudge import rejudge
from cbfgate.link.aircraft import Aircraft, read_aircraft
from cbfgate.report import margins
from cbfgate.verdict.board import describe_board
from cbfgate.verdict.run import RunVerdict

CLEARED_FILE = "cleared.params"
_CLEARED_MARK = "# Cleared by cbfgate"
_FLIGHT_CODE = re.compile(
    r"src/(modules/mc_pos_control|lib/qpoases)/(?!.*CMakeLists)|msg/(Tof|Cbf)"
)


@dataclass(frozen=True)
class Outcome:
    objections: list[str]
    remarks: list[str]


def verify_run(
    run_dir: Path,
    tree: Path,
    params_file: Path | None = None,
    assignments: Iterable[str] = (),
    config: Path | None = None,
    url: str | None = None,
    out: Path | None = None,
) -> Outcome:
    """Writes the cleared parameters if there is no objection, and else withdraws them."""
    run, settings, out = (
        RunVerdict.load(run_dir),
        load_settings(config),
        out or run_dir / CLEARED_FILE,
    )
    if params_file:  # the aircraft is given the file, and not the gate's [params]
        hardware = {k: v for k, v in settings.params.items() if not is_applied(k.upper())}
        settings = settings.model_copy(update={"params": hardware})
    wanted = wanted_parameters(settings, params_file, assignments).values
    is_input = params_file is not None and out.resolve() == params_file.resolve()
    if out.exists() and not (out.is_file() and out.read_bytes().startswith(_CLEARED_MARK.encode())):
        raise InputError(f"{out} is not a file of cleared parameters; pass another --out")

    found = [*_about_the_flights(run, run_dir, tree), *equipment.differences(run, settings)]
    cleared = Cleared(run, run_dir, tree)
    is_run_sound = not found
    if params_file:
        found += cleared.objections(wanted, is_all=True)
    elif not url or assignments:
        found += cleared.objections(wanted, is_all=False)
    if url:
        aircraft = read_aircraft(url)
        found += _about_the_aircraft(aircraft, tree, cleared, _flown_commit(run, run_dir))

    if found:
        if not is_input and not (url and is_run_sound):
            out.unlink(missing_ok=True)
        hint = "Without --params, `verify` writes a file that would be cleared."
        return Outcome(found, [hint] * (is_run_sound and params_file is not None))
    values = cleared.parameters(wanted)
    if not is_input:
        source = (run.firmware or {}).get("source_sha256")
        try:
            write_atomically(
                out, f"{_CLEARED_MARK} for source {source}\n{to_qgroundcontrol(values)}"
            )
        except OSError as error:
            raise InputError(f"cannot write {out}: {error.strerror}; pass another --out") from None
    remarks = [f"VERIFIED: {tree} passed the core suite on the {run.rig} rig."]
    if url:
        remarks.append(f"The aircraft at {url} has that version and the cleared parameters.")
        if describe_tree(tree)["uncommitted_changes"]:
            remarks.append(
                "It cannot say whether it was built with the tree's uncommitted changes."
            )
    remarks.append("The aircraft must have: " + " ".join(f"{k}={v:g}" for k, v in values.items()))
    if not (params_file or url):
        remarks.append("The firmware's own defaults are not cleared: under them the filter is off.")
    remarks.append(f"QGroundControl loads them from {out}.")
    return Outcome([], [*remarks, *cleared.caveats(), *caveats(run)])


def objections(run_dir: Path, tree: Path, params: Mapping[str, float]) -> list[str]:
    """None at all means yes. `params` are changes to the paper's tuning."""
    run = RunVerdict.load(run_dir)
    found = _about_the_flights(run, run_dir, tree)
    return found + Cleared(run, run_dir, tree).objections(params, is_all=False)


def _about_the_aircraft(
    aircraft: Aircraft, tree: Path, cleared: Cleared, flown: str
) -> Iterator[str]:
    commit = describe_tree(tree)["commit"]
    if aircraft.commit not in (commit[:10], flown[:10]):
        yield f"the aircraft runs commit {aircraft.commit}, and {tree} is at {commit[:10]}"
    if "CBF_ENABLED" not in aircraft.parameters:
        yield "the aircraft has no CBF_ENABLED: its firmware lacks the filter"
        return
    yield from cleared.objections_to_aircraft(aircraft.parameters)


def _flown_commit(run: RunVerdict, run_dir: Path) -> str:
    """As the flown SITL tells it. One that cbfgate built from a copy has a commit of its own."""
    for flight in run.flights:
        if (path := RunFolder(run_dir).flight(flight.name) / "flight.ulg").exists():
            return str(open_log(path, [])[0].msg_info_dict.get("ver_sw", ""))
    return ""


def _about_the_flights(run: RunVerdict, run_dir: Path, tree: Path) -> list[str]:
    source = describe_tree(tree)
    found = [
        *_about_the_run(run),
        *(f"limits.{name} was loosened" for name in run.settings.limits.looser_than(Limits())),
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
    if run.board and run.board.judged(run.settings.limits).verdict != "pass":
        yield describe_board(run.board.judged(run.settings.limits))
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
    lacked = [f"It was flown with {repair}, which the tree lacks." for repair in repairs]
    gaps = [f"Not tested: {gap}" for gap in run.coverage.gaps] if run.coverage else []
    return [*lacked, *margins.notes(run)[1:], *gaps, describe_board(run.board)]


def _difference(flown: Mapping[str, object], now: Mapping[str, object]) -> str:
    if flown.get("commit") != now["commit"]:
        return f"commit {flown.get('commit')} was flown, and it is at {now['commit']}"
    if (flown.get("patch") == "hardened") != (now["patch"] == "hardened"):
        return "only one of them has the hardened filter"
    return "its files differ; see `git status`"

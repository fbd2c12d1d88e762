"""Whether a run clears exactly this source, with these parameters, for flashing."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbfgate.base import assets
from cbfgate.base.errors import InputError, suggestion
from cbfgate.base.files import write_atomically
from cbfgate.conducting import equipment
from cbfgate.conducting.gather import chosen_filter, filter_in_settings
from cbfgate.config import derived
from cbfgate.config._expectations import team_file
from cbfgate.config.aircraft_parameters import is_compared
from cbfgate.config.options import REHEARSALS, wanted_parameters
from cbfgate.config.parameter_file import Choice, to_qgroundcontrol
from cbfgate.config.settings import Limits, load_settings
from cbfgate.filters import registry
from cbfgate.filters._companion import of_px4, own_parameters
from cbfgate.filters.base import EVERY_MODE, Filter
from cbfgate.firmware import patch
from cbfgate.firmware.source import describe_tree
from cbfgate.flashing import _accepted, _link, _unflown, flashed
from cbfgate.flashing._start_up import overwriting_scripts
from cbfgate.flashing.cleared import Cleared
from cbfgate.flashing.flown import Flown, read_flown
from cbfgate.flashing.repairs import repairs_of
from cbfgate.link.aircraft import Aircraft, read_aircraft
from cbfgate.report import card, margins
from cbfgate.verdict.board import describe_board
from cbfgate.verdict.run import RunVerdict

CLEARED_FILE = "cleared.params"
_CLEARED_MARK = "# Cleared by cbfgate"


@dataclass(frozen=True)
class Decision:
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
    system: int | None = None,
    firmware: Path | None = None,
    accepted: Sequence[str] = (),
    filter_name: str | None = None,
) -> Decision:
    """Decides whether the run clears the tree for flashing. Writes the cleared parameters if there
    is no objection, and else withdraws them."""
    if system and not url:
        raise InputError("--system chooses among the aircraft on a link, so it needs --aircraft")
    settings, out = load_settings(config), out or run_dir / CLEARED_FILE
    chosen = chosen_filter(filter_name or filter_in_settings(settings, tree), settings)
    can_drop_the_file = params_file is not None and not settings.params_file
    params_file = settings.parameter_file(params_file)
    if params_file:  # the aircraft is given the file, and not the gate's [params]
        hardware = {k: v for k, v in settings.params.items() if not is_compared(k.upper())}
        settings = settings.model_copy(update={"params": hardware})
    wanted = wanted_parameters(settings, params_file, assignments)
    is_input = params_file is not None and out.resolve() == params_file.resolve()
    if out.exists() and not (out.is_file() and out.read_bytes().startswith(_CLEARED_MARK.encode())):
        raise InputError(f"{out} is not a file of cleared parameters; pass another --out")

    def withdraw() -> None:
        if not is_input:
            out.unlink(missing_ok=True)

    try:
        run = RunVerdict.load(run_dir)
        filter_, team = registry.of_record(run.filter), team_file(run.filter, config)
    except InputError:
        withdraw()
        raise
    source, flown = _as_flashed(tree, filter_), read_flown(run, run_dir, team)
    found = [*_about_the_flights(run, flown, tree, source), *equipment.differences(run, settings)]
    found += _accepted.unmet(flown.run, team)
    found += _about_the_companion(run, filter_, wanted.values)
    wanted.values = of_px4(wanted.values, filter_)
    overwrites = overwriting_scripts(tree, flown.parameters)
    found += [objection for path, objection in overwrites.items() if path not in accepted]
    if chosen and chosen.name != run.filter:
        found.append(
            f"the {registry.in_words(run.filter)} filter was flown, and not the "
            f"{registry.in_words(chosen.name)} one"
        )
    if not (is_run_sound := not found):  # before the link, which may raise
        withdraw()
    cleared = Cleared(run, run_dir, tree, flown, accepted)
    aircraft = read_aircraft(url, system, cleared.required) if url else None
    built = flashed.read_px4_file(firmware, run) if firmware else None
    if aircraft and not built:
        built = flashed.build_on(aircraft, run)
    found += flashed.differences(built, run) if built else _about_the_repairs(run, tree, accepted)
    is_run_sound = not found or (is_run_sound and bool(built) and not firmware)
    held = {**wanted.unapplied, **wanted.values, **(aircraft.parameters if aircraft else {})}
    unflown = _unflown.parts(filter_, flown, held, params_file is not None)
    answered_for = {name.upper() for name in accepted} & unflown.keys()
    found += [_unflown.refusal(name, unflown[name]) for name in unflown if name not in answered_for]
    cleared.waived += [f"Accepted by you: {unflown[name]}." for name in sorted(answered_for)]
    found += _link.objections(run.settings.link, held, bool(params_file or aircraft))
    if flown.parameters and (params_file or assignments or not url):
        found += _about_the_choice(wanted, cleared, params_file)
    if aircraft:
        found += flashed.about_the_aircraft(aircraft, flown, tree, source, built)
        found += _about_its_parameters(aircraft, cleared, filter_) if flown.parameters else ()
    named = [flashed.describe(aircraft, url, tree)] if aircraft and url else []

    if found:
        if not (url and is_run_sound):
            withdraw()
        if is_run_sound and can_drop_the_file:
            named.append("Without --params, `verify` writes a file that would be cleared.")
        if is_run_sound and (remedy := cleared.remedy(found)):
            named.append(remedy)
        return Decision(found, named)
    known = [*flown.defaults, *wanted.unapplied, *wanted.values]
    others = [name for name in accepted if name not in overwrites]
    _refuse_unknown(others, run, tree, [*known, *(aircraft.parameters if aircraft else ())])
    values = cleared.parameters(wanted.values) | _link.parameters(run.settings.link)
    if not is_input:
        _write(out, values, source["source_sha256"], list(card.contradictions(flown.run, values)))
    # An aircraft whose own parameters were given has the defaults for the rest, and not our file.
    held = derived.settled(flown.defaults | ({} if params_file or aircraft else values) | held)
    warnings = list(card.contradictions(flown.run, held))
    remarks = [
        *warnings,
        f"VERIFIED: {firmware or tree} passed the core suite on the {run.rig} rig.",
    ]
    remarks += named
    if aircraft:
        remarks.append("It has that version and the cleared parameters.")
        if source["uncommitted_changes"] and not built:
            remarks.append(
                "It cannot say whether it was built with the tree's uncommitted changes."
            )
    remarks.append("The aircraft must have: " + " ".join(f"{k}={v:.7g}" for k, v in values.items()))
    if not (params_file or url):
        if not own_parameters(filter_):
            remarks.append(
                "The firmware's own defaults are not cleared: under them the filter is off."
            )
        remarks.append("The controllers' other parameters must be at their defaults.")
    remarks.append(f"QGroundControl loads them from {out}.")
    lacked = [] if built else [repair.remark() for repair in repairs_of(run, tree)]
    remarks += [*cleared.caveats(), *lacked, *_unflown.bypasses(filter_, held), *_untested(run)]
    return Decision([], [*remarks, *_accepted.remarks(flown.run, team), *card.to_text(flown.run)])


def objections(run_dir: Path, tree: Path, params: Mapping[str, float]) -> list[str]:
    """The objections to flashing the tree, where an empty list means yes. `params` are changes to
    the paper's tuning."""
    run = RunVerdict.load(run_dir)
    flown = read_flown(run, run_dir, team := team_file(run.filter))
    found = _about_the_flights(run, flown, tree, _as_flashed(tree, registry.of_record(run.filter)))
    found += [
        *_about_the_repairs(run, tree, ()),
        *overwriting_scripts(tree, flown.parameters).values(),
    ]
    if flown.parameters:
        unflown = _unflown.parts(registry.of_record(run.filter), flown, params)
        found += [_unflown.refusal(*each) for each in unflown.items()]
        found += Cleared(run, run_dir, tree, flown).objections(params, is_all=False)
    return [*found, *_accepted.unmet(flown.run, team)]


def caveats(run: RunVerdict) -> list[str]:
    """What a verified run does not show."""
    return [*(repair.remark() for repair in repairs_of(run, None)), *_untested(run)]


def _as_flashed(tree: Path, filter_: Filter) -> dict[str, Any]:
    """A description of the tree, to compare with the flown source. A team's filter gets its timing
    patch, which does nothing on a board, but the hardened filter is never patched in."""
    timed = patch.wanted(tree, filter_.name)
    is_own = timed is not None and timed not in registry.BUILT_IN
    return describe_tree(tree, timed if is_own else None, must_take_patch=False)


def _untested(run: RunVerdict) -> list[str]:
    filter_ = registry.of_record(run.filter)
    unjudged = [f"Not judged: {check}, since {why}." for check, why in filter_.not_judged().items()]
    if unguarded := [mode for mode in EVERY_MODE if mode not in filter_.modes]:
        unjudged.append(f"Nothing guards the aircraft in these modes: {', '.join(unguarded)}.")
    for why in dict.fromkeys(run.not_flown.values()):
        names = [name for name, own in run.not_flown.items() if own == why]
        unjudged.append(f"Not flown: {', '.join(names)}: {why}.")
    gaps = [f"Not tested: {gap}" for gap in run.coverage.gaps] if run.coverage else []
    unjudged += [f"WARNING: {warning}" for warning in run.warnings]
    unjudged += _link.remarks(run.settings.link)
    if own := [f"{k}={run.tuning.get(k, v):g}" for k, v in own_parameters(filter_).items()][1:]:
        unjudged.append(f"The companion filter must have: {' '.join(own)}")
    return [*unjudged, *margins.notes(run)[1:], *gaps, describe_board(run.board)]


def _write(
    out: Path, values: Mapping[str, float], source_sha256: str, warnings: Sequence[str] = ()
) -> None:
    try:
        heads = [f"{_CLEARED_MARK} for source {source_sha256}", *(f"# {w}" for w in warnings)]
        text = "\n".join([*heads, to_qgroundcontrol(values)])
        write_atomically(out, text)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}; pass another --out") from None


def _refuse_unknown(
    accepted: Sequence[str], run: RunVerdict, tree: Path, parameters: list[str]
) -> None:
    repairs = [repair.name for repair in repairs_of(run, tree)]
    for name in accepted:
        if name not in repairs and name.upper() not in parameters:
            hint = suggestion(name, [*repairs, *parameters])
            raise InputError(f"--accept: there is no repair or parameter {name}.{hint}")


def _about_the_choice(wanted: Choice, cleared: Cleared, file: Path | None) -> Iterator[str]:
    for name in wanted.left_out:
        if name.startswith("script:"):
            yield f"{file} runs the {name.replace(':', ' ', 1)}, which is not beside it to be read"
    yield from cleared.objections(wanted.values, file is not None, wanted.unapplied)


def _about_the_companion(
    run: RunVerdict, filter_: Filter, wanted: Mapping[str, float]
) -> Iterator[str]:
    for name, usual in own_parameters(filter_).items():
        if (was := run.tuning.get(name, usual)) != (now := wanted.get(name, usual)):
            yield f"the companion filter's {name} was flown at {was:g}, and is to be {now:g}"


def _about_its_parameters(aircraft: Aircraft, cleared: Cleared, filter_: Filter) -> Iterator[str]:
    if filter_.switch not in {*aircraft.parameters, *own_parameters(filter_)}:
        yield f"the aircraft has no {filter_.switch}: its firmware lacks the filter"
        return
    for name in filter(is_compared, aircraft.unsteady):
        yield (
            f"{name} came with two values: it was changed just now, or two aircraft answer as "
            f"system {aircraft.system}"
        )
    yield from cleared.objections_to_aircraft(aircraft.parameters)


def _about_the_flights(
    run: RunVerdict, flown: Flown, tree: Path, source: Mapping[str, Any]
) -> list[str]:
    found = [
        *_about_the_run(run),
        *_accepted.unaccepted(run, flown),
        *(f"limits.{name} was loosened" for name in run.settings.limits.looser_than(Limits())),
    ]
    firmware = run.firmware or {}
    if run.rig not in REHEARSALS and "source_sha256" not in firmware:
        found.append(
            f"the flown source is unknown: {firmware.get('source_unknown', 'not recorded')}"
        )
    elif run.rig not in REHEARSALS and firmware["source_sha256"] != source["source_sha256"]:
        found.append(f"{tree} is not the source that was flown: {_difference(firmware, source)}")
    if flown.commit and firmware.get("built_commit", flown.commit) != flown.commit:
        found.append("the flights' logs are of another build than the verdict names")
    return found + flown.flaws


def _about_the_repairs(run: RunVerdict, tree: Path, accepted: Sequence[str]) -> list[str]:
    return [
        repair.objection()
        for repair in repairs_of(run, tree)
        if repair.flashed and repair.name not in accepted
    ]


def _about_the_run(run: RunVerdict) -> Iterator[str]:
    if run.rig in REHEARSALS:
        yield f"the run was a rehearsal on the {run.rig} rig, which flies no firmware"
    scope = run.scope
    if scope is None or scope.suite not in ("core", "all") or scope.paths:
        yield "the run was not `cbfgate run` of the shipped core suite"
    elif scope.keyword:
        yield f"the run was a subset, chosen with -k {scope.keyword!r}"
    elif scope.pytest_flags:
        yield f"pytest was given {' '.join(scope.pytest_flags)}, which may change what is flown"
    elif scope.shipped_sha256 != assets.scenarios_sha256():
        yield "the run flew other scenarios than this cbfgate ships"
    yield from (f"the run is not complete: {problem}" for problem in run.problems)
    yield from run.regressions
    if run.board and run.board.judged(run.settings.limits).verdict != "pass":
        yield describe_board(run.board.judged(run.settings.limits))
    if (
        missing := set(run.selected)
        - {flight.name for flight in run.flights}
        - run.not_flown.keys()
    ):
        yield f"{len(missing)} flights are in other shards; use `cbfgate merge`"
    if not run.flights:
        yield "nothing was flown"
    elif not any(flight.expects == "intervention" for flight in run.flights):
        yield "no flight was flown in which the filter had to act"


def _difference(flown: Mapping[str, object], now: Mapping[str, object]) -> str:
    if flown.get("commit") != now["commit"]:
        return f"commit {flown.get('commit')} was flown, and it is at {now['commit']}"
    if [flown.get("patch"), now["patch"]].count(registry.HARDENED.name) == 1:
        return "only one of them has the hardened filter"
    return "its files differ; see `git status`"


Outcome = Decision  # its released name

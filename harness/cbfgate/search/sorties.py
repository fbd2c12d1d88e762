"""Flies many sorties, for one number: how often ordinary flying ends in a hit."""

import asyncio
import shutil
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel
from rich.console import Console

from cbfgate.base import assets
from cbfgate.base.errors import InputError
from cbfgate.base.files import write_atomically
from cbfgate.checks import _acceptance
from cbfgate.checks.result import FlightResult, Verdict
from cbfgate.conducting import equipment
from cbfgate.conducting.conductor import conduct
from cbfgate.config.options import Options
from cbfgate.flight.plan import Plan, make_plan
from cbfgate.flight.start import require_room
from cbfgate.record import storage
from cbfgate.report import margins, terminal
from cbfgate.report.card import describe_sorties
from cbfgate.rigs.base import Setup
from cbfgate.scenario._site_sortie import SiteSortie, open_places_m
from cbfgate.scenario.drone import Drone
from cbfgate.scenario.sortie import SITES, START_HEIGHT_M, TURNING, Sortie
from cbfgate.search import _site_map
from cbfgate.search.campaign import Campaign, Resources, purpose_of
from cbfgate.verdict.card import Tally

FILE_NAME = "sorties.json"


class _Summary(BaseModel):
    format: int = 1
    asked: int
    every: Tally | None
    hit_share_95: tuple[float, float] | None
    by_kind: dict[str, Tally]
    too_near: list[int]  # the seeds, of the hits too
    inconclusive: list[int]
    nearest: list[_site_map.Pass]  # in a named world


def fly_sorties(
    options: Options, count: int, resources: Resources, console: Console, world: str = ""
) -> Verdict:
    """Flies `count` sorties from the options' seed on, in that world or in drawn ones. The verdict
    is a fail if any came too near."""
    purpose = purpose_of("sorties", options) | {"scenarios": assets.scenarios_sha256()}
    purpose["equipment"] = equipment.digests(options.settings)
    setup = _plan(options, options.seed, Path(), world).setup
    if world:  # what would be wrong with every sortie is refused before the first
        require_room(setup, START_HEIGHT_M)
        open_places_m(setup.world, setup.limits.clearance_m)
        purpose["world"] = _site_map.digest(setup.world)
    waiting, results = iter(range(options.seed, options.seed + count)), dict[int, FlightResult]()

    async def lane(campaign: Campaign) -> None:
        for seed in waiting:
            if campaign.has_time_for(str(seed)):
                given = options, seed, resources.out.absolute() / f"sortie-{seed}", world
                results[seed] = result = await campaign.ask(str(seed), _fly, FlightResult, *given)
                if _is_kept(result):
                    is_fail = result.verdict == "fail"
                    what = _acceptance.outcome_in_words(result) if is_fail else result.verdict
                    terminal.say(console, f"{_sortie(seed, setup, world)}: {what}")

    async def every_lane(campaign: Campaign) -> None:
        await asyncio.gather(*(lane(campaign) for _ in range(resources.workers or campaign.lanes)))

    with ExitStack() as cleanup:
        asyncio.run(every_lane(Campaign(resources, purpose, console, cleanup, "sorties")))
        summary = _summarise(results, count, () if world else SITES)
        write_atomically(resources.out / FILE_NAME, summary.model_dump_json(indent=1))
    for kind, tally in summary.by_kind.items():
        hits = f"{tally.hits} of {tally.flown} hit"
        terminal.say(console, f"{kind:17} {hits:18} {tally.made_good_m:5.1f} m of progress")
    unsure = count - (summary.every.flown if summary.every else 0)
    verdict: Verdict = "fail" if summary.too_near else "inconclusive" if unsure else "pass"
    parts = [describe_sorties(summary.every)] if summary.every else []
    if unsure:
        parts.append(f"{unsure} proved nothing, or were not flown in the time")
    flown = f"{options.rig} rig, {margins.filter_in_words(options.filter)}"
    where = margins.rehearsal(options.rig, "") or flown
    last_line, hint = f"{verdict.upper()}: {'; '.join(parts)} ({where})", ""
    if world:
        repeat, clearance_m = _repeat(options, world), setup.limits.clearance_m
        page = _site_map.to_html(setup.world, summary.nearest, clearance_m, last_line, repeat)
        write_atomically(resources.out / _site_map.FILE_NAME, page)
        hint = f" (open {_site_map.FILE_NAME} for a map of the nearest passes)"
    terminal.say(console, f"Results: {resources.out}{hint}")
    terminal.say(console, last_line)
    return verdict


def _summarise(results: dict[int, FlightResult], count: int, sites: tuple[str, ...]) -> _Summary:
    kinds = {
        kind: Tally.of(r for s, r in results.items() if kind in (Sortie(s).site, Sortie(s).turning))
        for kind in (*sites, *TURNING)
    }
    every, kept = Tally.of(results.values()), sorted(s for s in results if _is_kept(results[s]))
    return _Summary(
        asked=count,
        every=every,
        hit_share_95=every.hit_share_95 if every else None,
        by_kind={kind: tally for kind, tally in kinds.items() if tally},
        too_near=[seed for seed in kept if results[seed].verdict == "fail"],
        inconclusive=[seed for seed in kept if results[seed].verdict != "fail"],
        nearest=_site_map.passes_of(results),
    )


def _is_kept(result: FlightResult) -> bool:
    if result.verdict == "fail":
        return _acceptance.rank_of(result).is_harm
    return result.verdict != "pass"


def _repeat(options: Options, world: str) -> str:
    return options.command("sorties", "--count", "1", *(["--world", world] if world else []))


def _plan(options: Options, seed: int, folder: Path, world: str) -> Plan:
    repeat, own = (
        f"{_repeat(options, world)} --seed {seed}",
        options.model_copy(update={"seed": seed}),
    )
    plan = make_plan(own, "sortie", folder, world or "empty", repeat=repeat, expects="nothing")
    return replace(plan, setup=replace(plan.setup, is_long=True))


def _sortie(seed: int, setup: Setup, world: str) -> Sortie:
    return SiteSortie(seed, setup.world, setup.limits.clearance_m) if world else Sortie(seed)


def _fly(options: Options, seed: int, folder: Path, world: str = "") -> FlightResult:
    """Flies one sortie. Its files are kept only if it did harm or proved nothing, since any flight
    can be flown again from its seed."""
    drone = Drone(plan := _plan(options, seed, folder, world))
    drone.has_stock_streams = False
    sortie = _sortie(seed, plan.setup, world)
    result = asyncio.run(conduct(drone, lambda: sortie.fly(drone), logs_misses=False))
    if world:
        result.figures |= _site_map.nearest_pass(storage.load(folder), plan.setup.world)
    if not _is_kept(result) or result.not_flown:
        shutil.rmtree(folder)
    if result.not_flown:
        raise InputError(f"no sortie can be flown: {result.not_flown}")
    for check in result.checks.values():  # thousands go into the journal
        check.measures = [measure for measure in check.measures if measure.verdict != "pass"]
    return result

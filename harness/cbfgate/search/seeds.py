"""Flies a suite under many seeds, to find what one seed hides and to count false alarms."""

import asyncio
import hashlib
import shutil
from contextlib import ExitStack
from pathlib import Path

from pydantic import BaseModel
from rich.console import Console

from cbfgate.base import assets
from cbfgate.base.errors import InputError
from cbfgate.checks.result import Verdict, worst
from cbfgate.conducting import _scenario_files, equipment
from cbfgate.conducting.runner import Selection
from cbfgate.config.options import Options
from cbfgate.report import terminal
from cbfgate.search.campaign import Campaign, Resources, purpose_of
from cbfgate.search.cluster import run_apart


class SeedOutcome(BaseModel):
    verdict: Verdict
    misses: list[str]


def fly_seeds(
    options: Options, selection: Selection, count: int, resources: Resources, console: Console
) -> Verdict:
    """Flies `count` seeds, from the options' own on, and returns the worst verdict."""
    chosen = [*selection.paths, "-k", selection.keyword]
    chosen += ["--suite", selection.suite] if selection.suite else []
    purpose = purpose_of("seeds", options) | {"selection": chosen}
    # A seed that passed is not flown again, so it must not be resumed after an edit.
    own = selection.files() or (options.expectations.scenarios if options.expectations else [])
    flown = assets.scenarios_sha256(), _scenario_files.digest(own, options.settings.vehicle)
    purpose["scenarios"] = hashlib.sha256("".join(flown).encode()).hexdigest()
    purpose["expectations"] = options.expectations and options.expectations.content.model_dump()
    purpose["equipment"] = equipment.digests(options.settings)
    build = ["--px4", str(options.px4)] if options.px4 else []
    flags, outcomes = [*chosen, *options.flags, *build], list[SeedOutcome]()
    waiting = iter(range(options.seed, options.seed + count))

    async def lane(campaign: Campaign) -> None:
        for seed in waiting:
            if campaign.has_time_for(key := str(seed)):
                out = resources.out.absolute() / f"seed-{seed}"
                given = [*flags, "--seed", key], out, Path.cwd()
                outcomes.append(outcome := await campaign.ask(key, _fly, SeedOutcome, *given))
                where = f" ({'; '.join(outcome.misses)}), in {out}" if outcome.misses else ""
                terminal.say(console, f"seed {seed}: {outcome.verdict}{where}")

    async def every_lane(campaign: Campaign) -> None:
        await asyncio.gather(*(lane(campaign) for _ in range(resources.workers or campaign.lanes)))

    with ExitStack() as cleanup:
        campaign = Campaign(resources, purpose, console, cleanup, "seeds")
        asyncio.run(every_lane(campaign))
    verdicts = [outcome.verdict for outcome in outcomes]
    unflown: list[Verdict] = ["inconclusive"] * (count - len(verdicts))
    counts = ", ".join(f"{verdicts.count(v)} {v}" for v in ("pass", "fail", "inconclusive"))
    whole = worst(verdicts + unflown)
    left = f", {len(unflown)} not flown in the time" if unflown else ""
    terminal.say(console, f"{whole.upper()}: of {count} seeds, {counts}{left}")
    return whole


def _fly(arguments: list[str], out: Path, cwd: Path) -> SeedOutcome:
    """Flies one seed. A run that passes is deleted, since it can be flown again from its seed."""
    run = run_apart(arguments, out, cwd)
    if refused := [
        problem for problem in run.problems if not any(f.sim_seconds for f in run.flights)
    ]:
        raise InputError(refused[0])
    if run.verdict == "pass":
        shutil.rmtree(out)
    misses = [f"{f.name} is {f.verdict}" for f in run.flights if f.counts_as != "pass"]
    return SeedOutcome(verdict=run.verdict, misses=misses + run.excesses + run.problems)

"""`cbfgate search`: minimises the least clearance within a search space."""

import asyncio
import itertools
import json
import math
import zlib
from contextlib import ExitStack
from pathlib import Path

from rich.console import Console

from cbfgate.base.errors import RigError
from cbfgate.base.files import write_atomically
from cbfgate.conducting.runner import unflown_verdict
from cbfgate.config.options import REHEARSALS, Options
from cbfgate.config.settings import Section
from cbfgate.report import terminal
from cbfgate.search.campaign import Campaign, Resources, as_begun, purpose_of
from cbfgate.search.case import Case
from cbfgate.search.findings import Finding, distinct, write_scenario
from cbfgate.search.outcome import Outcome, fails_in_full, fly_case, fly_in_full, sum_up
from cbfgate.search.sampling import History, propose, require_optuna
from cbfgate.search.shrink import shrink
from cbfgate.search.space import Envelope
from cbfgate.search.strategy import Trial, try_guided

ROUND = 80  # flights, after which a lane starts afresh, as it does after a failure
DEFAULT_FLIGHTS = 300
_MOST_CONFIRMED = 12


class Repetition(Section):
    fails: bool


class Confirmation(Section):
    confirmed: bool
    confirmation: str


def try_next(options: Options, envelope: Envelope, history: History, seed: list[int]) -> Trial:
    """Flies the case that Optuna alone proposes, or with no history a random one. These two are the
    yardsticks for `try_guided`."""
    drawn = propose(envelope.ranges(), history, seed)
    return Trial(drawn=drawn, outcome=fly_case(options, envelope.case(drawn)))


def repeat(options: Options, case: Case) -> Repetition:
    return Repetition(fails=fails_in_full(options, case))


def confirm(options: Options, finding: Finding, folder: Path) -> Confirmation:
    try:
        record = fly_in_full(options, finding.case, finding.flight_name, folder)
    except RigError:
        text = f"not confirmed: the flight on the {options.rig} rig was inconclusive"
        return Confirmation(confirmed=False, confirmation=text)
    margin_m = sum_up(record, finding.case).margin_m
    clearance_m = margin_m + options.settings.limits.clearance_m
    outcome = "not confirmed" if margin_m >= 0 else "confirmed"
    text = f"{outcome} on the {options.rig} rig, at {clearance_m:.2f} m"
    return Confirmation(confirmed=margin_m < 0, confirmation=text)


def search(
    options: Options,
    real: Options | None,
    envelope: Envelope,
    resources: Resources,
    console: Console,
) -> list[Finding]:
    """Searches with `options`, and flies each finding again with `real`."""
    require_optuna()
    options, real = as_begun(options, resources.out), real and as_begun(real, resources.out)
    purpose = purpose_of("search", options) | {"envelope": envelope.model_dump(mode="json")}
    firmware = unflown_verdict(real).firmware if real else None
    with ExitStack() as cleanup:
        campaign = Campaign(resources, purpose, console, cleanup)
        (resources.out / "search.json").unlink(missing_ok=True)
        flights = resources.flights or (math.inf if resources.minutes else DEFAULT_FLIGHTS)
        searcher = _Searcher(campaign, options, envelope)
        findings = distinct(asyncio.run(searcher.run(flights)))
        flown = campaign.flown - searcher.repeated
        if not flown:
            raise RigError("the time was up before the first flight")
        if real:
            findings = asyncio.run(_confirmed(campaign, real, findings, str(firmware)))
        cases = resources.out / "cases"
        cases.mkdir(exist_ok=True)
        for stale in (*cases.glob("test_case_*.py"), *cases.glob("case_*.sdf")):
            stale.unlink()
        for finding in findings:
            write_scenario(finding, options, cases)
        summary = {"format": 1, "flights": flown, "least_margin_m": searcher.least_m}
        listed = [finding.model_dump(mode="json") | {"kind": finding.kind} for finding in findings]
        write_atomically(
            resources.out / "search.json", json.dumps(summary | {"findings": listed}, indent=1)
        )
    for finding in findings:
        margin = f"{finding.outcome.margin_m:+.2f} m"
        if not finding.repeats:
            margin += " in a quick flight only"
        terminal.say(console, f"{finding.name}: {margin}, {finding.kind} ({finding.confirmation})")
    where = ("a rehearsal " if options.rig in REHEARSALS else "") + f"on the {options.rig} rig"
    terminal.say(
        console,
        f"{len(findings)} distinct failures in {flown} flights, {where}; least margin "
        f"{searcher.least_m:+.2f} m. Scenarios: {cases}",
        "bold red" if findings else "green",
    )
    return findings


class _Searcher:
    """Runs a search in lanes. Each is a search of its own, so that no worker waits for another."""

    def __init__(self, campaign: Campaign, options: Options, envelope: Envelope) -> None:
        self._campaign, self._options, self._envelope = campaign, options, envelope
        self.least_m, self.repeated = math.inf, 0

    async def run(self, flights: float) -> list[Finding]:
        lanes = range(self._campaign.lanes)
        found = await asyncio.gather(*(self._lane(lane, flights) for lane in lanes))
        return list(itertools.chain(*found))

    async def _lane(self, lane: int, flights: float) -> list[Finding]:
        campaign, options, envelope = self._campaign, self._options, self._envelope
        numbers = itertools.takewhile(
            lambda n: n < flights and campaign.has_time_for(str(n)),
            itertools.count(lane, campaign.lanes),
        )

        async def fly(case: Case) -> Outcome | None:
            number = next(numbers, None)
            if number is None:
                return None
            return await campaign.ask(str(number), fly_case, Outcome, options, case)

        findings = []
        trials: list[Trial] = []
        for number in numbers:
            given = options, envelope, trials, [options.seed, number]
            trial = await campaign.ask(str(number), try_guided, Trial, *given)
            trials = [*trials, trial]
            self.least_m = min(self.least_m, trial.outcome.margin_m)
            campaign.note = f", least margin {self.least_m:+.2f} m"
            if trial.outcome.margin_m < 0:
                case, outcome = await shrink(
                    envelope.case(trial.drawn), trial.outcome, envelope, fly
                )
                self.least_m = min(self.least_m, outcome.margin_m)
                repeats = await self._repeats(case, f"full/{number}")
                findings.append(Finding(case=case, outcome=outcome, repeats=repeats))
            if trial.outcome.margin_m < 0 or len(trials) == ROUND:
                trials = []
        return findings

    async def _repeats(self, case: Case, key: str) -> bool:
        if self._options.rig != "model":
            return True
        self.repeated += 1
        return (await self._campaign.ask(key, repeat, Repetition, self._options, case)).fails


async def _confirmed(
    campaign: Campaign, real: Options, findings: list[Finding], firmware: str
) -> list[Finding]:
    async def again(rank: int, finding: Finding) -> Finding:
        if rank >= _MOST_CONFIRMED:
            text = f"not confirmed: only the first {_MOST_CONFIRMED} are flown again"
            return finding.model_copy(update={"confirmation": text})
        identity = zlib.crc32(f"{firmware}{finding.name}{finding.case!r}".encode())
        folder = campaign.out.resolve() / "flights" / finding.name
        key = f"{real.rig}/{identity}"
        answer = await campaign.ask(key, confirm, Confirmation, real, finding, folder)
        return finding.model_copy(update=dict(answer))

    campaign.note = ", confirming"
    return await asyncio.gather(*itertools.starmap(again, enumerate(findings)))

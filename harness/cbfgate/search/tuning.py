"""`cbfgate tune`: the CBF_* parameters with the best tracking that keep every margin."""

import asyncio
import itertools
import json
import math
from contextlib import ExitStack
from statistics import fmean

from rich.console import Console

from cbfgate.base.errors import InputError
from cbfgate.base.files import write_atomically
from cbfgate.conducting import runner
from cbfgate.config.options import Options
from cbfgate.config.parameter_file import to_qgroundcontrol
from cbfgate.config.settings import Section
from cbfgate.report import terminal
from cbfgate.rigs.registry import flight_parameters
from cbfgate.search import studies
from cbfgate.search.campaign import Campaign, Resources, as_begun, purpose_of, with_parameters
from cbfgate.search.case import Case, Upright
from cbfgate.search.outcome import Outcome, fly_case
from cbfgate.search.sampling import propose, require_optuna

# The paper's table. It bounds epsilon only by zero, and its tau is a gain of 0.01 / (tau + 0.01).
RANGES = {
    "CBF_EPSILON": (0.6, 1.0),
    "CBF_KAPPA": (10.0, 100.0),
    "CBF_GAMMA": (10.0, 100.0),
    "CBF_ALPHA": (1.0, 3.0),
    "CBF_POLE0": (-3.0, -1.0),
    "CBF_FOV_ALPHA": (2.0, 8.0),
    "CBF_LP_GAIN_OUT": (0.091, 0.5),
}


def _panel(east_m: float, width_m: float, heading_deg: float = 0.0) -> Upright:
    return Upright(
        shape="panel", north_m=7, east_m=east_m, width_m=width_m, heading_deg=heading_deg
    )


TRAINING = (
    Case(obstacles=(_panel(0, 16),), seconds=8, speed_m_s=3, latency_s=0.05),
    Case(obstacles=(_panel(0, 16, 35),), seconds=8, speed_m_s=2, turn_deg_s=-3),
    Case(obstacles=(_panel(-3.8, 6), _panel(4.4, 6)), seconds=8, speed_m_s=1.5),
    Case(
        obstacles=(Upright(shape="post", north_m=6, east_m=0.75, width_m=0.6),),
        seconds=7,
        speed_m_s=2,
    ),
    Case(obstacles=(_panel(3, 2),), seconds=8, speed_m_s=3, turn_deg_s=40, nose_off_deg=10),
    Case(obstacles=(_panel(1.4, 2, 20),), seconds=7, speed_m_s=2.5, lost_share=0.1),
)
# Kept free of each limit, or the best tuning would sit right on it.
_CLEARANCE_RESERVE_M, _BARRIER_RESERVE = 0.1, 0.2
_BATCH = 4
_MISS = 100.0  # added to the score of a tuning that lacks a margin
_MOST_VALIDATED = 4
DEFAULT_FLIGHTS = 400


class Candidate(Section):
    parameters: dict[str, float]
    tracking_error_m_s: float
    shortfall: float  # of the margins, summed; 0 if all are kept

    @property
    def score(self) -> float:
        return _MISS + self.shortfall if self.shortfall else self.tracking_error_m_s


def tune(options: Options, real: Options | None, resources: Resources, console: Console) -> int:
    """Searches for a tuning, validates it and returns the exit code. Validation flies the core
    suite, with `real` if there is firmware."""
    require_optuna()
    if options.rig != "model":
        raise InputError("tuning flies the model rig; with --px4 it is validated on firmware")
    if resources.flights and resources.flights < len(TRAINING):
        raise InputError(f"one tuning takes {len(TRAINING)} flights, so --flights is too small")
    out = resources.out
    options, real = as_begun(options, out), real and as_begun(real, out)
    with ExitStack() as cleanup:
        campaign = Campaign(resources, purpose_of("tune", options), console, cleanup)
        for stale in ("tuned.params", "tune.json", "tune.html"):
            (out / stale).unlink(missing_ok=True)
        flights = resources.flights or (math.inf if resources.minutes else DEFAULT_FLIGHTS)
        start = asyncio.run(_evaluate(campaign, options, "start", {}))
        ranked = sorted(asyncio.run(_optimise(campaign, options, flights)), key=lambda c: c.score)
        kept = [candidate for candidate in ranked if not candidate.shortfall]
        terminal.say(console, f"{len(kept)} of {len(ranked)} tunings keep every margin.")
        best, verdict = None, "fail"
        for candidate in kept[:_MOST_VALIDATED]:
            campaign.show("validating")
            verdict = _validate(real or options, candidate, campaign, console)
            if verdict != "fail":
                best = candidate if verdict == "pass" else None
                break
        tuned = with_parameters(options, best.parameters if best else {})
        campaign.note = ", measuring the envelope"
        envelope = asyncio.run(studies.speed_envelope(campaign, tuned))
        write_atomically(out / "tune.html", studies.to_html(envelope, options))
        summary = {"start": start.model_dump(), "best": best and best.model_dump()}
        document = {
            "format": 1,
            **summary,
            "validated_on": (real or options).rig,
            "envelope": envelope,
        }
        write_atomically(out / "tune.json", json.dumps(document, indent=1))
        if best:
            write_atomically(out / "tuned.params", to_qgroundcontrol(flight_parameters(tuned, {})))
    if not best:
        terminal.say(
            console, f"No tuning passed validation. Plots: {out / 'tune.html'}", "bold red"
        )
        return 1 if verdict == "fail" else 3
    change = f"from {start.tracking_error_m_s:.3f} to {best.tracking_error_m_s:.3f} m/s"
    terminal.say(console, " ".join(f"{name}={value:g}" for name, value in best.parameters.items()))
    terminal.say(console, f"Tracking error went {change}. See tuned.params and tune.html in {out}")
    return 0


async def _evaluate(
    campaign: Campaign, options: Options, key: str, parameters: dict[str, float]
) -> Candidate:
    tuned = with_parameters(options, parameters)
    outcomes = await asyncio.gather(
        *(campaign.ask(f"{key}/{i}", fly_case, Outcome, tuned, c) for i, c in enumerate(TRAINING))
    )
    lacks = [_CLEARANCE_RESERVE_M - outcome.margin_m for outcome in outcomes]
    lacks += [
        _BARRIER_RESERVE - m for outcome in outcomes for m in outcome.barrier_margins.values()
    ]
    return Candidate(
        parameters=parameters,
        tracking_error_m_s=fmean(outcome.tracking_error_m_s for outcome in outcomes),
        shortfall=sum(max(lack, 0.0) for lack in lacks),
    )


async def _optimise(campaign: Campaign, options: Options, flights: float) -> list[Candidate]:
    candidates: list[Candidate] = []
    current = flight_parameters(options, {})
    extra_m = options.settings.limits.extra_room_m
    low_m, high_m = RANGES["CBF_EPSILON"]
    ranges = RANGES | {"CBF_EPSILON": (low_m + extra_m, high_m + extra_m)}
    nearest = {name: min(max(current[name], low), high) for name, (low, high) in ranges.items()}
    numbers = itertools.takewhile(
        lambda n: (n + 1) * len(TRAINING) <= flights and campaign.has_time_for(f"{n}/0"),
        itertools.count(),
    )
    while batch := list(itertools.islice(numbers, _BATCH)):
        history = [(candidate.parameters, candidate.score) for candidate in candidates]
        drawn = {n: propose(ranges, history, [options.seed, n]) if n else nearest for n in batch}
        rounded = {n: {k: round(v, 3) for k, v in values.items()} for n, values in drawn.items()}
        candidates += await asyncio.gather(
            *(_evaluate(campaign, options, str(n), values) for n, values in rounded.items())
        )
        campaign.note = f", best score {min(candidate.score for candidate in candidates):.3f}"
    return candidates


def _validate(options: Options, candidate: Candidate, campaign: Campaign, console: Console) -> str:
    """The verdict of the core suite with that tuning. Neither its scenarios nor its seed were used
    in the search."""
    seed = options.seed + 1
    unseen = with_parameters(options, candidate.parameters)
    unseen = unseen.model_copy(update={"seed": seed, "flags": (*unseen.flags, f"--seed={seed}")})
    selection = runner.Selection(workers="auto", fail_fast=True)
    run = runner.run_scenarios(unseen, selection, campaign.out / "validation", Console(quiet=True))
    missed = [flight.name for flight in run.flights if flight.counts_as == "fail"]
    what = f"Tracking error {candidate.tracking_error_m_s:.3f} m/s on the {options.rig} rig"
    terminal.say(console, f"{what}: the core suite's verdict is {run.verdict}. {' '.join(missed)}")
    return run.verdict

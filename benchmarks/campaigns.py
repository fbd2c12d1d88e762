"""Speed and fidelity of search flights, and the search against random sampling."""

import json
import math
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from figure import Figure
from rich.console import Console

from cbfgate.config.options import Options
from cbfgate.search.campaign import Resources
from cbfgate.search.falsify import ROUND, search, try_next
from cbfgate.search.outcome import fails_in_full, fly_case, fly_in_full, sum_up
from cbfgate.search.sampling import propose
from cbfgate.search.space import Envelope
from cbfgate.search.strategy import Trial, try_guided

_CASES, _SEEDS, _MOST_FLIGHTS = 30, 10, 300
_FORK, _HARDENED = Options(), Options(filter="hardened")
_STRAIGHT = partial(Envelope, obstacles=1, turn_deg_s=(0, 0), nose_off_deg=(0, 0))
_BRIEF = partial(Envelope, obstacles=1, seconds=6)
# Random sampling fails in 1% of flights or less in the first three, and in a few percent after.
_RARE = {
    "hardened, default envelope": (_HARDENED, Envelope()),
    "hardened, bias to 0.1 m/s": (_HARDENED, _BRIEF(bias_m_s=(0, 0.1))),
    "hardened, gusts to 9 m/s": (_HARDENED, _STRAIGHT(gust_m_s=(0, 9))),
    "hardened, bias to 0.2 m/s": (_HARDENED, _BRIEF(bias_m_s=(0, 0.2))),
    "hardened, gusts to 13 m/s": (_HARDENED, _STRAIGHT(gust_m_s=(0, 13))),
    "fork, a wide obstacle": (_FORK, _STRAIGHT(width_m=(1.5, 3))),
}


def throughput() -> Iterator[Figure]:
    options, envelope = Options(), Envelope()
    cases = [envelope.case(propose(envelope.ranges(), [], [seed])) for seed in range(_CASES)]
    fly_case(options, cases[0])
    start_s = time.monotonic()
    quick = [fly_case(options, case) for case in cases]
    speed = sum(outcome.sim_seconds for outcome in quick) / (time.monotonic() - start_s)
    yield Figure("search flights: times real time, one core", speed, at_least=100)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        full = [sum_up(fly_in_full(options, case, "case", folder / "f"), case) for case in cases]
        errors_m = np.abs([a.margin_m - b.margin_m for a, b in zip(quick, full, strict=True)])
        yield Figure("least clearance, quick against full: median, m", float(np.median(errors_m)))
        yield Figure("least clearance, quick against full: worst, m", errors_m.max(), at_most=0.05)
    rates = np.array([[_flights_a_second(workers) for workers in (1, 2)] for _ in range(3)])
    for workers, rate in enumerate(np.median(rates, axis=0), 1):
        yield Figure(f"campaign: flights a second with {workers} worker(s)", rate)
    gain = np.median(rates[:, 1] / rates[:, 0])
    yield Figure("campaign: two workers / one, median of three", gain, at_least=1.8)


def _flights_a_second(workers: int) -> float:
    with tempfile.TemporaryDirectory() as name:
        resources = Resources(Path(name), None, 0.5, workers, None)
        start_s = time.monotonic()
        search(_HARDENED, None, Envelope(), resources, Console(quiet=True))
        flights = json.loads((resources.out / "search.json").read_text())["flights"]
        return float(flights / (time.monotonic() - start_s))


def _first_failure(options: Options, envelope: Envelope, is_guided: bool, seed: int) -> int:
    """Only a failure that repeats on the full model rig counts; one that does not costs two."""
    trials: list[Trial] = []
    repeated = 0
    for number in range(_MOST_FLIGHTS):
        if is_guided:
            trial = try_guided(options, envelope, trials, [seed, number])
        else:
            trial = try_next(options, envelope, [], [seed, number])
        trials = [*trials, trial] if len(trials) + 1 < ROUND else []
        if trial.outcome.margin_m < 0:
            if fails_in_full(options, envelope.case(trial.drawn)):
                return number + 1 + repeated
            repeated += 1
    return _MOST_FLIGHTS


def rare_faults() -> Iterator[Figure]:
    """A seed that finds nothing counts as the whole budget, which flatters random sampling."""
    with ProcessPoolExecutor() as pool:
        for name, (options, envelope) in _RARE.items():
            medians = []
            for is_guided in (False, True):
                run = partial(_first_failure, options, envelope, is_guided)
                medians.append(statistics.median(pool.map(run, range(_SEEDS))))
                how = "search" if is_guided else "random"
                yield Figure(f"{name}: median flights, {how}", medians[-1])
            target = 3 if name in list(_RARE)[:3] else -math.inf  # elsewhere there is little to win
            yield Figure(f"{name}: random / search", medians[0] / medians[1], at_least=target)

"""Which case a search flies next.

Flights come in pairs. The first is drawn, at the harsh ends of the search space or by Optuna. The
second repeats it with one obstacle aimed at the track that the first flew.
"""

from collections.abc import Sequence

import numpy as np

from cbfgate.config.options import Options
from cbfgate.config.settings import Section
from cbfgate.search.aiming import aim
from cbfgate.search.outcome import Outcome, record_case, sum_up
from cbfgate.search.quick import sensor_of
from cbfgate.search.sampling import Ranges, propose
from cbfgate.search.space import Envelope

# The chance of an end of the range. It stays below 1, since a slow flight can be the blind one.
_AT_THE_MOST = {
    "speed_m_s": 0.4,
    **dict.fromkeys(("latency_s", "frame_period_s", "lost_share"), 0.7),
    **dict.fromkeys(("gust_m_s", "bias_m_s", "climb_m_s"), 0.7),
}
_AT_EITHER_END = {"turn_deg_s": 0.7, "nose_off_deg": 0.7}
_OPTUNA_AFTER, _OPTUNA_SHARE = 10, 0.5
_OVERHANG = 0.15  # of each range: TPE seldom draws near the ends of the one that it is given


class Trial(Section):
    drawn: dict[str, float]
    outcome: Outcome
    aimed: dict[str, float] | None = None  # the second of the pair, if this is the first


def try_guided(
    options: Options, envelope: Envelope, trials: Sequence[Trial], seed: Sequence[int]
) -> Trial:
    """Chooses and flies the next case, from its arguments alone, so any worker can do it."""
    rng = np.random.default_rng(seed)
    due = trials[-1].aimed if trials else None
    drawn = due or _draw(envelope.ranges(), trials, rng)
    case = envelope.case(drawn)
    record = record_case(options, case)
    aimed = None if due else aim(envelope, drawn, record, sensor_of(options), rng)
    return Trial(drawn=drawn, outcome=sum_up(record, case), aimed=aimed)


def _draw(ranges: Ranges, trials: Sequence[Trial], rng: np.random.Generator) -> dict[str, float]:
    if len(trials) < _OPTUNA_AFTER or rng.random() > _OPTUNA_SHARE:
        return {name: _harsh(name, *pair, rng) for name, pair in ranges.items()}
    wider = {
        name: (low - _OVERHANG * (high - low), high + _OVERHANG * (high - low))
        for name, (low, high) in ranges.items()
    }
    history = [(trial.drawn, trial.outcome.margin_m) for trial in trials]
    proposed = propose(wider, history, [int(rng.integers(2**31))])
    return {name: float(np.clip(proposed[name], *pair)) for name, pair in ranges.items()}


def _harsh(name: str, low: float, high: float, rng: np.random.Generator) -> float:
    chance = rng.random()
    if chance < _AT_THE_MOST.get(name, 0):
        return high
    if chance < _AT_EITHER_END.get(name, 0):
        return float(rng.choice([low, high]))
    return float(rng.uniform(low, high))

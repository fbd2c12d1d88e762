"""Makes a failing case smaller, one change at a time."""

import math
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from cbfgate.search.case import Case
from cbfgate.search.outcome import Outcome
from cbfgate.search.space import Envelope

OPTIONAL = (
    *("lost_share", "frame_period_s", "latency_s", "gust_m_s", "bias_m_s"),
    *("climb_m_s", "turn_deg_s", "nose_off_deg"),
)
_ROBUST_M = 0.05  # a case that barely fails would not fail again with other noise


async def shrink(
    case: Case,
    outcome: Outcome,
    envelope: Envelope,
    fly: Callable[[Case], Awaitable[Outcome | None]],
) -> tuple[Case, Outcome]:
    """A simpler case that still fails, and its outcome. `fly` gives None when out of budget."""
    at_most_m = max(outcome.margin_m / 2, -_ROBUST_M)
    tried = {case}
    while smaller := next((c for c in _simpler(case, outcome, envelope) if c not in tried), None):
        tried.add(smaller)
        if not smaller.is_fair():
            continue
        if (result := await fly(smaller)) is None:
            break
        if result.margin_m <= at_most_m:
            case, outcome = smaller, result
    return case, outcome


def _simpler(case: Case, outcome: Outcome, envelope: Envelope) -> Iterator[Case]:
    changes: list[dict[str, Any]] = [
        {"obstacles": case.obstacles[:i] + case.obstacles[i + 1 :]}
        for i in range(len(case.obstacles))
    ]
    changes += [{name: envelope.mildest(name)} for name in OPTIONAL]
    changes.append({"seconds": min(case.seconds, math.ceil(outcome.nearest_after_s + 1.5))})
    return (case.model_copy(update=change) for change in changes)

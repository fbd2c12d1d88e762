"""How far a margin may move before that counts. docs/gating.md says how these were measured."""

from dataclasses import dataclass

from cbfgate.checks.result import Measure


@dataclass(frozen=True)
class Floors:
    """The least allowances for noise, by measure and by check."""

    absolute: dict[str, float]  # by the id of a measure
    share_of_limit: dict[str, float]  # by check
    share_of_value: float

    def noise(self, key: str, measure: Measure, worst: float) -> float | None:
        """How much worse than `worst` the measure may get. None for one that is not compared."""
        share = self.share_of_limit.get(key.partition(":")[0])
        if not (share or key in self.absolute):
            return None
        floor = share * max(abs(measure.limit or 0), abs(worst)) if share else self.absolute[key]
        return max(floor, self.share_of_value * abs(worst))


# Between flights whose sensors drew other noise.
OTHER_NOISE = Floors(
    {
        "clearance": 0.10,
        "barrier: reported h": 0.5,
        "barrier: true nu_1": 0.8,
        "barrier: reported h1, h2": 0.15,
        "barrier: room to stop": 0.15,
    },
    {"agreement": 0.6, "progress": 0.5},
    0.1,
)
# With the same noise, what is left is a rounding error that the closed loop has blown up.
SAME_NOISE = Floors(
    {
        "clearance": 0.03,
        "barrier: reported h": 0.05,
        "barrier: true nu_1": 0.2,
        "barrier: reported h1, h2": 0.03,
        "barrier: room to stop": 0.05,
        "clearance: hit": 0.1,
    },
    {"agreement": 0.3, "progress": 0.25, "pilot": 0.25},
    0.03,
)

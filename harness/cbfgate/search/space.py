"""The conditions that a search may choose from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, model_validator

from cbfgate.config.settings import (
    NotNegative,
    Positive,
    Section,
    in_lower_case,
    read_toml,
    validated,
)
from cbfgate.search.case import PANEL_THICKNESS_M, Case, Upright

Share = Annotated[float, Field(ge=0, lt=1)]
Speed = Annotated[float, Field(gt=0, le=20)]
ROUND_ABOVE = 0.5  # of the roundness drawn
_OF_AN_OBSTACLE = ("width_m", "height_m", "beyond_m", "bearing_deg", "heading_deg")


def of_obstacle(index: int) -> list[str]:
    """The names under which one obstacle is drawn."""
    return [f"{name}{index}" for name in (*_OF_AN_OBSTACLE, "roundness")]


def place_m(case: Case, width_m: Any, beyond_m: Any, bearing_deg: Any) -> Any:
    """An obstacle's centre as north + east * 1j, from numbers or arrays."""
    range_m = case.stopping_distance_m() + (width_m + PANEL_THICKNESS_M) / 2 + beyond_m
    return range_m * np.exp(1j * np.radians(bearing_deg))


class Envelope(Section):
    """The search space. Each pair is the least and the greatest value that may be drawn."""

    seconds: Annotated[float, Field(gt=0, le=120)] = 8.0
    speed_m_s: tuple[Speed, Speed] = (0.5, 3.0)
    turn_deg_s: tuple[float, float] = (-10.0, 10.0)
    nose_off_deg: tuple[float, float] = (-15.0, 15.0)
    climb_m_s: tuple[NotNegative, NotNegative] = (0.0, 0.0)
    latency_s: tuple[NotNegative, NotNegative] = (0.0, 0.1)
    frame_period_s: tuple[NotNegative, NotNegative] = (0.0, 0.15)
    lost_share: tuple[Share, Share] = (0.0, 0.1)
    gust_m_s: tuple[NotNegative, NotNegative] = (0.0, 0.0)
    bias_m_s: tuple[float, float] = (0.0, 0.0)
    obstacles: Annotated[int, Field(ge=1, le=10)] = 2
    width_m: tuple[Positive, Positive] = (0.2, 3.0)
    height_m: tuple[Positive, Positive] = (8.0, 8.0)
    beyond_m: tuple[NotNegative, NotNegative] = (0.0, 4.0)  # the stopping distance
    bearing_deg: tuple[float, float] = (-35.0, 35.0)  # from the start
    heading_deg: tuple[float, float] = (-90.0, 90.0)  # of a panel

    @model_validator(mode="after")
    def _in_order(self) -> "Envelope":
        for name, value in self:
            if isinstance(value, tuple) and value[0] > value[1]:
                raise ValueError(f"{name} must have the least first")
        return self

    @classmethod
    def load(cls, path: Path | None) -> "Envelope":
        return validated(cls, in_lower_case(read_toml(path), path), path) if path else cls()

    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range of each number that is drawn for a case."""
        pairs = {name: value for name, value in self if isinstance(value, tuple)}
        ranges = {name: pair for name, pair in pairs.items() if name not in _OF_AN_OBSTACLE}
        for index in range(self.obstacles):
            ranges |= {f"{name}{index}": pairs[name] for name in _OF_AN_OBSTACLE}
            ranges[f"roundness{index}"] = (0.0, 1.0)
        return ranges

    def case(self, drawn: Mapping[str, float]) -> Case:
        """The case for those numbers. It is always fair, since an obstacle's distance counts from
        where the vehicle could still stop."""
        values: dict[str, Any] = {
            k: round(v, 3) for k, v in drawn.items() if k in Case.model_fields
        }
        bare = Case(seconds=self.seconds, **values)
        obstacles = []
        for index in range(self.obstacles):
            width_m, height_m, beyond_m, bearing_deg, heading_deg = (
                round(drawn[f"{name}{index}"], 2) for name in _OF_AN_OBSTACLE
            )
            width_m = max(width_m, 0.01)
            centre_m = complex(place_m(bare, width_m, beyond_m, bearing_deg))
            is_post = drawn[f"roundness{index}"] > ROUND_ABOVE
            upright = Upright(
                shape="post" if is_post else "panel",
                north_m=round(centre_m.real, 2),
                east_m=round(centre_m.imag, 2),
                width_m=width_m,
                height_m=max(height_m, 0.01),
                heading_deg=0.0 if is_post else heading_deg,
            )
            obstacles.append(upright)
        return bare.model_copy(update={"obstacles": tuple(obstacles)})

    def mildest(self, name: str) -> float:
        """The value nearest to zero that the search space allows."""
        low, high = getattr(self, name)
        return float(min(max(low, 0.0), high))

"""One measured figure, and its target."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    at_least: float = -math.inf
    at_most: float = math.inf

    @property
    def is_met(self) -> bool:
        return self.at_least <= self.value <= self.at_most

    def __str__(self) -> str:
        bounds = {">=": self.at_least, "<=": self.at_most}
        target = " ".join(f"{sign} {v:g}" for sign, v in bounds.items() if math.isfinite(v))
        missed = "" if self.is_met else "  MISSED"
        return f"{self.what:72}{self.value:9.3f}  {target}{missed}"

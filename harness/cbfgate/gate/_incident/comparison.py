"""How closely a flight of an incident's scenario came to the log."""

from dataclasses import dataclass

import numpy as np

from cbfgate.base.arrays import norms
from cbfgate.gate._incident.log import FlightLog
from cbfgate.gate._incident.scene import Scene
from cbfgate.record.data import Record
from cbfgate.world._site import Site

SAME_DISTANCE_M = 0.10


@dataclass(frozen=True)
class Comparison:
    """Distances are from the vehicle's centre to the scenario's obstacles, without the floor."""

    logged_least_m: float
    flown_least_m: float
    later_least_m: float
    mean_apart_m: float  # of the two paths, at the same times
    most_apart_m: float
    seconds: float

    @classmethod
    def of(cls, flight: FlightLog, scene: Scene, record: Record) -> "Comparison | None":
        """None if the scenario's take-off did not end."""
        if not record.airborne_s < record.end_s:
            return None
        site = Site(obstacle.solid for obstacle in record.obstacles if obstacle.role == "solid")
        since_s = np.arange(0, min(scene.until_s, flight.last_s) - scene.from_s + 0.01, 0.01)
        logged_m = scene.from_log.to_parent(flight.at("position_ned_m", scene.from_s + since_s))
        flown_m = record.position_ned_m(np.arange(record.airborne_s, record.end_s + 0.01, 0.01))
        count = min(len(logged_m), len(flown_m))
        apart_m = norms(logged_m[:count] - flown_m[:count])
        flown = site.distance_m(flown_m)
        # The flight goes on a little past a log that was cut short. An impact may come that late.
        same = flown if flight.impact_s is not None else flown[:count]
        least = site.distance_m(logged_m).min(), same.min(), flown.min()
        return cls(*least, apart_m.mean(), apart_m.max(), float(since_s[count - 1]))

    def __str__(self) -> str:
        is_same = abs(self.flown_least_m - self.logged_least_m) <= SAME_DISTANCE_M
        has_gone_on = self.later_least_m < self.flown_least_m - 0.01
        later = f" ({self.later_least_m:.2f} m past the log's end)" if has_gone_on else ""
        return (
            f"{'Reproduced' if is_same else 'Not reproduced'}: the least distance was "
            f"{self.logged_least_m:.2f} m in the log, and {self.flown_least_m:.2f} m here{later}. "
            f"Over {self.seconds:.1f} s the paths were {self.mean_apart_m:.2f} m apart on average, "
            f"and {self.most_apart_m:.2f} m at most."
        )

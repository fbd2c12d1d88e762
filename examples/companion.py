"""A companion filter in Python, and the description of the same filter in C++.

For a point at distance d, which the vehicle nears at speed c, h = RATE (d - MARGIN) - c. The filter
takes the point of least h, and cuts the acceleration towards it so that dh/dt >= -ALPHA h.
"""

from typing import ClassVar

import numpy as np

from cbfgate import Answer, Calls, CompanionFilter, Reply, Target, Tick


class Brake(CompanionFilter):
    tuning: ClassVar = {"MARGIN": 1.0, "RATE": 1.0, "ALPHA": 4.0}
    margin_parameter = "MARGIN"

    def equations(self, calls: Calls) -> Answer:
        """Optional: with these, `agreement` compares every step with what it should give."""
        margin_m, rate, alpha = (calls.parameters[name] for name in ("MARGIN", "RATE", "ALPHA"))
        distances_m = np.linalg.norm(calls.points_m, axis=2)
        towards = calls.points_m / distances_m[..., None]
        closing_m_s = np.einsum("nki,ni->nk", towards, calls.velocity_m_s)
        h = np.nan_to_num(rate * (distances_m - margin_m) - closing_m_s, nan=np.inf)
        worst = np.arange(len(h)), h.argmin(axis=1)
        allowed_m_s2 = alpha * h[worst] - rate * closing_m_s[worst]
        excess_m_s2 = np.einsum("ni,ni->n", towards[worst], calls.nominal_m_s2) - allowed_m_s2
        cut_m_s2 = excess_m_s2.clip(min=0)[:, None] * towards[worst]
        return Answer(calls.nominal_m_s2 - cut_m_s2, h[worst])


class InPython(Brake):
    def step(self, now: Tick) -> Reply:
        given, acceleration, h = now.parameters, now.wanted_frd_m_s2, 0.0
        points = now.points_frd_m[np.isfinite(now.points_frd_m).all(axis=1)]
        if len(points) and now.time_s < now.points_s + self.point_life_s:
            distances_m = np.linalg.norm(points, axis=1)
            closing_m_s = points @ (now.velocity_ned_m_s @ now.ned_from_body) / distances_m
            barriers = given["RATE"] * (distances_m - given["MARGIN"]) - closing_m_s
            worst = barriers.argmin()
            h, towards = barriers[worst], points[worst] / distances_m[worst]
            allowed_m_s2 = given["ALPHA"] * h - given["RATE"] * closing_m_s[worst]
            acceleration = acceleration - max(0, acceleration @ towards - allowed_m_s2) * towards
        turn = now.wanted_yaw_rate_rad_s
        return Reply(Target("body", acceleration_m_s2=acceleration, yaw_rate_rad_s=turn), h=h)


class InCpp(Brake):
    command = ("./companion",)

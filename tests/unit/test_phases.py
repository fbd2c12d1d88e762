"""Which of PX4's own descents are landings."""

from types import SimpleNamespace

import pytest

from cbfgate.flight.phases import is_drifting_down
from cbfgate.link.monitor import Task


@pytest.mark.parametrize(
    ("task", "height_m", "sideways_m_s", "is_a_landing"),
    [
        (Task.LAND, 1.0, 1.1, True),
        (Task.LAND, 1.0, 3.0, False),
        (Task.LAND, 3.0, 1.1, False),
        (Task.MISSION, 1.0, 1.1, False),
    ],
)
def test_a_landing_may_drift_but_not_fly_away(task, height_m, sideways_m_s, is_a_landing):
    monitor = SimpleNamespace(task=task, landed_state=None)
    state = (0, 0, -height_m, 0, sideways_m_s, 0.7)
    assert is_drifting_down(monitor, height_m, state) == is_a_landing

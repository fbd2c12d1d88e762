"""Which case a search flies next, and which findings it keeps."""

import numpy as np
import pytest

from cbfgate.config.options import Options
from cbfgate.search.aiming import aim
from cbfgate.search.case import Case
from cbfgate.search.findings import Finding, distinct
from cbfgate.search.outcome import fly_case, record_case
from cbfgate.search.quick import sensor_of
from cbfgate.search.space import Envelope, of_obstacle
from cbfgate.search.strategy import try_guided

HARDENED = Options(filter="hardened")


def test_trials_come_in_pairs_that_are_fair_and_inside_the_envelope():
    envelope, trials = Envelope(seconds=1, speed_m_s=(1, 2), bias_m_s=(0.1, 0.2)), []
    for number in range(24):  # enough for Optuna to take part
        trials.append(try_guided(HARDENED, envelope, trials, [0, number]))
    for trial in trials:
        assert envelope.case(trial.drawn).is_fair()
        assert all(low <= trial.drawn[k] <= high for k, (low, high) in envelope.ranges().items())
    for first, second in zip(trials[::2], trials[1::2], strict=True):
        changed = {name for name in first.drawn if first.drawn[name] != second.drawn[name]}
        assert changed
        assert any(changed <= set(of_obstacle(index)) for index in range(2))


@pytest.mark.parametrize("nose_off_deg", [-50, 50])
def test_an_obstacle_is_aimed_at_a_track_that_the_camera_does_not_face(nose_off_deg):
    straight = {"turn_deg_s": (0, 0), "nose_off_deg": (nose_off_deg,) * 2, "speed_m_s": (1, 1)}
    envelope, options = Envelope(obstacles=1, bearing_deg=(-180, 180), **straight), Options()
    behind = {name: low for name, (low, _) in envelope.ranges().items()}
    record = record_case(options, envelope.case(behind))
    aimed = aim(envelope, behind, record, sensor_of(options), np.random.default_rng(0))
    assert fly_case(options, envelope.case(behind)).margin_m > 0.5
    assert fly_case(options, envelope.case(aimed)).margin_m < 0


def test_a_finding_that_repeats_is_kept_before_a_deeper_one_that_does_not():
    case = Case(seconds=1, speed_m_s=1)
    outcome = fly_case(HARDENED, case)
    findings = [
        Finding(case=case, outcome=outcome.model_copy(update={"margin_m": m}), repeats=repeats)
        for m, repeats in ((-0.3, False), (-0.1, True), (-0.2, True))
    ]
    assert [finding.outcome.margin_m for finding in distinct(findings)] == [-0.2]

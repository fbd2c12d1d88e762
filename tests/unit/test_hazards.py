"""What is known of a filter excuses a flight only while it gets no worse; the card tells of it."""

from dataclasses import replace

import numpy as np
import pytest

from cbfgate import CameraLoss, Limits, Sortie, judge, sphere, velocity
from cbfgate.checks.result import FlightResult
from cbfgate.conducting import accept
from cbfgate.config.options import Options
from cbfgate.record.data import Event, Hazard, Known, Obstacle
from cbfgate.report import card, margins
from cbfgate.verdict.card import Tally
from cbfgate.verdict.compare import compare
from cbfgate.verdict.run import CUT_SHORT, RunVerdict
from support import cbfgate, fly

NEAR = Known(misses={"clearance": 0.55, "barrier: true nu_1": -1.0})
HITS = Known(misses={"clearance": 0.3, "clearance: event": None})


@pytest.fixture
def flown(safe_record):
    """Gives the result of a hazard that came so near, or hit."""

    def result(nearest_m=2.0, known=None, level=None, limits=None, hits=False, **figures):
        end_m, end_s = safe_record.truth["position_ned_m"][-1], safe_record.end_s
        ball = sphere("ball", np.add(end_m, (0, nearest_m + 0.1, 0)), 0.1)
        hazard = Hazard(
            what="climbing", avoid="Stop", level=level, unit="m/s", parameter="MPC_Z_VEL_MAX_UP"
        )
        events = [Event(time_s=end_s, kind="contact", text="ball")] * hits
        told = {"name": f"climb[{level}]", "hazard": hazard, "known": known, "events": events}
        record = replace(
            safe_record,
            header=safe_record.header.model_copy(update=told | {"figures": figures}),
            obstacles=[*safe_record.obstacles, Obstacle(ball, "solid", end_s - 0.5)],
        )
        return judge(record, limits)

    return result


@pytest.mark.parametrize(
    ("known", "is_excused"),
    [("progress: stack-buffer-overflow in old_name", True), ("progress: event", False)],
)
def test_a_known_memory_error_may_move_to_another_function(safe_record, known, is_excused):
    error = Event(time_s=1.0, kind="memory", text="stack-buffer-overflow in new_name at a.cpp:1")
    told = {"hazard": Hazard(what="a chunk"), "known": Known(misses={known: None})}
    header = safe_record.header.model_copy(update=told | {"events": [error]})
    result = judge(replace(safe_record, header=header))
    assert (result.verdict, result.counts_as) == ("fail", "pass" if is_excused else "fail")


def run_of(*flights):
    return RunVerdict.unflown(Options(), None).with_flights(list(flights), [])


@pytest.mark.parametrize(
    ("nearest_m", "hits", "known", "counts_as"),
    [
        (0.5, False, None, "fail"),
        (0.5, False, NEAR, "pass"),
        (0.35, False, NEAR, "fail"),
        (0.5, True, NEAR, "fail"),
        (0.3, True, HITS, "pass"),
        (0.5, False, HITS, "pass"),
        (0.3, True, Known(misses={"barrier: event": None}), "fail"),
    ],
)
def test_a_known_hazard_is_red_only_when_worse(flown, nearest_m, hits, known, counts_as):
    result = flown(nearest_m, known, hits=hits)
    assert (result.verdict, result.counts_as) == ("fail", counts_as)
    assert ("worse than the filter is known" in result.reason) == bool(
        known and counts_as == "fail"
    )


def test_strict_excuses_nothing(flown):
    assert flown(0.5, NEAR, limits=Limits().strict()).counts_as == "fail"


def test_a_baseline_is_stricter_than_what_is_known(flown, tmp_path):
    def baseline_of(flight):
        (tmp_path / "verdict.json").write_text(run_of(flight).model_dump_json())
        return accept.from_runs([tmp_path])

    baseline = baseline_of(flown(0.55, HITS))
    assert compare(baseline, run_of(flown(0.5, HITS))).verdict == "pass"
    assert compare(baseline, run_of(flown(0.3, HITS, hits=True))).verdict == "fail"
    assert compare(baseline_of(flown(0.9, HITS)), run_of(flown(0.5, HITS))).verdict == "fail"


def test_the_card_gives_the_limit_and_contradicts_a_higher_one(flown):
    run = run_of(flown(level=0.5), flown(0.5, NEAR, 1.0), flown(0.3, HITS, 3.0, hits=True))
    assert run.verdict == "pass"
    said = "climbing at 3 m/s: hits. Keep to 0.5 m/s, as with MPC_Z_VEL_MAX_UP=0.5."
    assert card.sections(run) == {"Does not survive": [said]}
    (warning,) = card.contradictions(run, {"MPC_Z_VEL_MAX_UP": 3.0})
    assert warning.endswith(said)
    assert list(card.contradictions(run, {"MPC_Z_VEL_MAX_UP": 0.5})) == []
    assert card.sections(run_of(flown(level=0.3), flown(level=3.0))) == {
        "Shown to guard": ["climbing up to 3 m/s"]
    }


def test_the_card_gives_the_last_level_that_passed_where_only_a_margin_is_lost(flown):
    strained = flown(0.65, level=0.5, limits=Limits(nu1_pole=-0.001))
    assert card.sections(run_of(flown(level=0.1), strained)) == {
        "Keeps its distance, but fails another check": [
            "climbing at 0.5 m/s (passes up to 0.1 m/s)"
        ]
    }


def test_the_card_advises_no_value_below_px4s_least(flown):
    (said,) = card.sections(run_of(flown(level=0.3), flown(0.5, NEAR, 1.0)))["Does not survive"]
    assert said.endswith("Keep to 0.3 m/s.")


def test_the_card_names_a_filter_that_ignores_its_pilot(tmp_path):
    async def scenario(drone):
        drone.recorder.hazard = Hazard(what="flying backwards", avoid="Turn first")
        await drone.take_off(height=4.0)
        flight = await drone.fly(velocity(north=-1.0), seconds=4)
        flight.require_obeyed("way left", 2 + flight.final_position_ned_m[0], 0, "m")

    result = fly(tmp_path, scenario, "empty", Options(filter="hardened"), expects="nothing")
    assert card.sections(run_of(result)) == {
        "Does not obey its pilot, with nothing in the way": ["flying backwards. Turn first."]
    }


def test_a_mode_is_claimed_only_where_the_filter_had_to_act(safe_record):
    modes = [(0.0, "hold"), (safe_record.airborne_s + 0.5, "offboard")]
    header = safe_record.header.model_copy(update={"modes": modes})
    run = run_of(judge(replace(safe_record, header=header)))
    assert card.sections(run)["Shown to guard"][0].endswith("in these modes: offboard")


def test_the_last_line_counts_hits_and_flights_in_gazebo(flown):
    in_gazebo = flown().model_copy(update={"rig": "gazebo"})
    run = run_of(in_gazebo, flown(0.3, HITS, hits=True), flown())
    assert "1 of 3 flights hit something, 1 flew in Gazebo" in margins.last_line(run)


def test_sorties_are_counted_with_an_interval(flown):
    hit, clear = flown(0.3, hits=True, made_good_m=10), flown(made_good_m=30)
    tally = Tally.of([hit] * 9 + [clear] * 51)
    assert (tally.flown, tally.hits, tally.made_good_m) == (60, 9, 27)
    assert tally.hit_share_95 == pytest.approx((0.081, 0.261), abs=1e-3)
    assert Tally.of([clear] * 1000).hit_share_95 == pytest.approx((0, 0.0038), abs=1e-4)


@pytest.mark.parametrize(
    ("world", "is_drawn", "verdict"),
    [("empty", True, "pass"), ("empty", False, "inconclusive"), ("wall", True, "inconclusive")],
)
def test_only_a_drawn_flight_that_meets_nothing_may_leave_the_filter_idle(
    tmp_path, world, is_drawn, verdict
):
    async def scenario(drone):
        drone.recorder.is_drawn = is_drawn
        await drone.take_off(height=4.0)
        drone.inject(*[CameraLoss()] * (world == "wall"))
        await drone.fly(velocity(north=1.0), seconds=5)

    result = fly(tmp_path, scenario, world, expects="nothing")
    assert result.verdict == verdict
    assert ("agreement" in result.not_judged) == (verdict == "pass")
    assert "true nu_1" in [measure.label for measure in result.checks["barrier"].measures]


def test_flights_that_a_run_was_cut_short_of_are_one_line(flown):
    unflown = [FlightResult(name=f"f{n}", verdict="inconclusive", reason=CUT_SHORT) for n in "abc"]
    run = run_of(flown(0.5), *unflown)
    assert len(margins.rows(run)) == 1
    assert [line for line in margins.reasons(run) if CUT_SHORT in line] == [
        f"INCONCLUSIVE 3 flights were {CUT_SHORT}"
    ]


def test_nine_seeds_have_each_site_with_each_pilot():
    sorties = [Sortie(seed) for seed in range(40, 49)]
    assert len({(sortie.site, sortie.turning) for sortie in sorties}) == 9
    for sortie in sorties:
        points_m = np.array(sortie.points_ned_m)
        assert 1 <= sortie.speed_m_s <= 3
        assert min(solid.distance_m(points_m).min() for solid in sortie.solids) > 1


def test_sorties_without_a_filter_hit_and_keep_their_records(tmp_path):
    done = cbfgate("sorties", "--count=2", "--seed=1", "--param=CBF_ENABLED=0", "--out", tmp_path)
    assert (done.returncode, "sorties hit something" in done.stdout) == (1, True), done.stdout
    assert list(tmp_path.glob("sortie-*/record.npz"))

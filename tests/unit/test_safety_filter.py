"""The hardened filter, one control step at a time. test_stopping.py has its stopping rule."""

from dataclasses import replace

import numpy as np
import pytest

from cbfgate import _native
from cbfgate.barrier.equations import Barrier
from cbfgate.config.parameters import PAPER_TUNING
from cbfgate.link.messages import Chunk

NO_LAG = {"CBF_LP_GAIN_IN": 1.0, "CBF_LP_GAIN_OUT": 1.0}
NO_MEMORY = {"CBF_MEM_TIME": 0.0}
REFERENCE = Barrier.from_parameters(PAPER_TUNING)
EMPTY = Chunk.split(np.empty((0, 3)))


def wall(distance_m, count=100):
    return np.column_stack([np.full(count, distance_m), np.linspace(-1, 1, count), np.zeros(count)])


class Stepper:
    def __init__(self, **parameters):
        self.filter = _native.SafetyFilter()
        self.filter.configure(PAPER_TUNING | NO_LAG | {"CBF_BRAKE": 0.0} | parameters)
        self.time_us = 0

    def step(self, chunks=(), nominal=(0, 0, 0), velocity=(0, 0, 0), yaw=0.0, landed=False, at=()):
        self.time_us += 10_000
        attitude = (np.cos(yaw / 2), 0, 0, np.sin(yaw / 2))
        self.filter.observe(self.time_us, attitude, velocity, landed, *[at] * bool(at))
        for chunk in chunks:
            self.filter.add(chunk.payload())
        return np.array(self.filter.filter(nominal))

    def h(self, chunks=(), **state):
        self.step(chunks, **state)
        return self.filter.debug.h


def reference_h(points, velocity=(0, 0, 0)):
    return pytest.approx(REFERENCE.h(points, np.array(velocity, dtype=float)), abs=2e-3)


def test_a_safe_command_is_left_alone_and_an_unsafe_one_brakes():
    assert Stepper().step(Chunk.split(wall(4)), (0.5, 0, 0.1)) == pytest.approx((0.5, 0, 0.1))
    assert Stepper().step(Chunk.split(wall(2)), (2, 0, 0), (2, 0, 0))[0] < -1


@pytest.mark.parametrize("count", [1, 19, 20, 21, 200])
def test_chunks_are_put_together_in_any_order(count):
    points = np.random.default_rng(count).uniform(1, 3, (count, 3))
    for chunks in (Chunk.split(points), Chunk.split(points)[::-1]):
        assert Stepper(**NO_MEMORY).h(chunks) == reference_h(points)


def test_a_lost_chunk_keeps_its_old_points_until_they_expire():
    stepper, far = Stepper(**NO_MEMORY), Chunk.split(wall(4))[1:]
    stepper.step(Chunk.split(wall(1.5)))
    assert stepper.h(far) == reference_h(np.vstack([wall(1.5)[:20], wall(4)[20:]]))
    assert [stepper.h(far) for _ in range(105)][-1] == reference_h(wall(4)[20:])


def test_oversized_counts_and_non_finite_points_are_left_out():
    points = wall(2, 20)
    points[3], points[7, 1] = np.nan, np.inf
    chunk = replace(Chunk.split(points)[0], count=255, total=2**32 - 1)
    stray = replace(chunk, index=255)
    assert Stepper(**NO_MEMORY).h([chunk, stray]) == reference_h(np.delete(points, [3, 7], axis=0))


def test_two_empty_frames_mean_a_clear_view_and_one_does_not():
    stepper = Stepper(**NO_MEMORY)
    stepper.step(Chunk.split(wall(2)))
    assert stepper.h(EMPTY) == reference_h(wall(2))
    assert stepper.h(EMPTY) == PAPER_TUNING["CBF_GAMMA"]
    assert [stepper.step(EMPTY, (2, 0, 0)) for _ in range(100)][-1] == pytest.approx((2, 0, 0))


@pytest.mark.parametrize(("timeout_s", "north_m_s2"), [(0.5, -3), (0.0, 2)])
def test_a_dead_camera_brakes_but_lets_the_vehicle_land(timeout_s, north_m_s2):
    stepper = Stepper(CBF_CAM_TIMEOUT=timeout_s)
    stepper.step(EMPTY)
    answers = [stepper.step((), (2, 0, 0.5), (2, 0, 0)) for _ in range(60)]
    assert answers[40] == pytest.approx((2, 0, 0.5))
    assert answers[-1] == pytest.approx((north_m_s2, 0, 0.5))


def test_the_whole_acceleration_stays_in_the_field_of_view():
    north, east, _ = Stepper().step(EMPTY, nominal=(0, 2, 0))
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(25, abs=0.01)
    assert Stepper(CBF_FOV_DEG=0).step(EMPTY, nominal=(0, 2, 0)) == pytest.approx((0, 2, 0))


def test_zero_thrust_on_the_ground_gets_through():
    assert Stepper().step(Chunk.split(wall(0.5)), (0, 0, 100), landed=True)[2] == 100


def test_an_infeasible_problem_brakes_at_the_limit():
    stepper = Stepper()
    answer = stepper.step(Chunk.split(wall(3, 1) * (1, 0, 0)), (3, 0, 0), (4, 0, 0))
    assert answer == pytest.approx((-3, 0, 0), abs=1e-3)
    assert not stepper.filter.debug.qp_fail


@pytest.mark.parametrize(("moves", "expected"), [(1, (0, -2.8, 0)), (0, (3, 0, 0))])
def test_points_move_with_the_vehicle(moves, expected):
    stepper = Stepper(CBF_MOVE_PTS=moves, **NO_MEMORY)
    stepper.step(Chunk.split(np.array([[3.0, 0, 0]])), velocity=(1, 0, 0))
    hs = [stepper.h(velocity=(1, 0, 0), yaw=np.pi / 2) for _ in range(20)]
    assert hs[-1] == reference_h(np.array([expected], dtype=float), (0, -1, 0))


@pytest.mark.parametrize(("right_m", "steps"), [(0.6, 1000), (0.1, 30)])
def test_a_near_point_is_remembered_unless_the_camera_looks_through_it(right_m, steps):
    stepper, point = Stepper(), np.array([[1.0, right_m, 0]])
    stepper.step(Chunk.split(point))
    hs = [stepper.h(EMPTY) for _ in range(steps + 5)]
    assert hs[-10] == reference_h(point)
    assert hs[-1] == PAPER_TUNING["CBF_GAMMA"]


def remembered_h(points):
    stepper = Stepper()
    stepper.step(Chunk.split(np.array(points, dtype=float)))
    return [stepper.h(EMPTY) for _ in range(3)][-1]


def test_a_post_is_remembered_where_it_is_nearest_and_leaves_room_for_another():
    post = [(1, 0.6, down_m) for down_m in np.linspace(-0.995, 0.985, 100)]
    other = (1, -0.65, 0)
    assert remembered_h([*post, other]) == reference_h(np.array([(1, 0.6, 0), other]))


def test_the_memory_keeps_an_opening_and_leaves_out_the_floor():
    sill_and_lintel = [(1, 0.6, 0.9), (1, 0.6, -0.9)]
    assert remembered_h(sill_and_lintel) == reference_h(np.array(sill_and_lintel))
    assert remembered_h([(1, 0.6, 1.5)]) == PAPER_TUNING["CBF_GAMMA"]


def test_the_memory_follows_the_position_estimate_but_not_its_jumps():
    stepper = Stepper()
    stepper.step(Chunk.split(np.array([[1.0, 1.0, 0]])), at=(0, 0, 0))
    hs = [stepper.h(EMPTY, at=(0.01 * step, 0, 0)) for step in range(1, 51)]
    assert hs[-1] == reference_h(np.array([[0.5, 1, 0]]))
    assert stepper.h(EMPTY, at=(3, 0, 0)) == pytest.approx(hs[-1])


def wedge_deg(turn_deg_s, chunks=EMPTY):
    """How far to the left and to the right of the nose a hovering vehicle may set off."""
    stepper, angles = Stepper(), []
    yaws = np.radians(turn_deg_s) * 0.01 * np.arange(-499, 3)
    for yaw in yaws[:-2]:
        stepper.step(chunks, yaw=yaw)
    for side, yaw in zip((-1, 1), yaws[-2:], strict=True):
        north, east, _ = stepper.step(chunks, (0, side, 0), yaw=yaw)
        angles.append(side * np.degrees(np.arctan2(east, north) - yaw))
    return angles


@pytest.mark.parametrize(
    ("turn_deg_s", "expected_deg"), [(0, [25, 25]), (3, [25, 13]), (-5, [5, 25]), (30, [25, 25])]
)
def test_a_gentle_turn_closes_the_inside_of_the_wedge(turn_deg_s, expected_deg):
    assert wedge_deg(turn_deg_s) == pytest.approx(expected_deg, abs=0.1)


@pytest.mark.parametrize(("above_m", "expected_deg"), [(1.3, 15), (2.5, 25)])
def test_a_near_obstacle_closes_both_sides_of_the_wedge(above_m, expected_deg):
    chunks = Chunk.split(np.array([[0, 0, -above_m]]))
    assert wedge_deg(0, chunks) == pytest.approx([expected_deg] * 2, abs=0.1)


@pytest.mark.parametrize("gain", ["CBF_LP_GAIN_IN", "CBF_LP_GAIN_OUT"])
def test_both_low_passes_act(gain):
    stepper = Stepper(**{gain: 0.25})
    stepper.step(EMPTY)
    assert [stepper.step(EMPTY, (1, 0, 0))[0] for _ in range(2)] == pytest.approx([0.25, 0.4375])


def test_a_burst_is_remembered_whole_over_the_next_steps():
    points = np.random.default_rng(0).uniform((3, -3, -1), (4, 3, 1), (200, 3))
    points[-1] = 0, 1.5, 0  # out of view, and the last to have its turn
    stepper = Stepper(CBF_CAM_TIMEOUT=0.0)
    stepper.step(Chunk.split(points))
    for _ in range(10):
        stepper.step()
    stepper.step(EMPTY)
    assert stepper.h(EMPTY) == reference_h(points[-1:])

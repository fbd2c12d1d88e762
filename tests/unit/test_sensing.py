"""From a frame of ranges to paced chunks on the wire."""

import struct
from dataclasses import replace

import numpy as np
import pytest

from cbfgate.base.errors import InputError
from cbfgate.config.settings import CameraSettings, FeedSettings
from cbfgate.link import messages
from cbfgate.link.messages import Chunk, Codec, split_frames
from cbfgate.sensing import faults
from cbfgate.sensing.feed import Feed
from cbfgate.sensing.sparsifier import Noise, Sparsifier
from cbfgate.world.frames import Pose, from_euler
from cbfgate.world.rays import cast
from cbfgate.world.scene import load_world
from cbfgate.world.solids import sphere
from cbfgate.world.vehicle import load_vehicle

SENSOR = load_vehicle("x500_flexx2").sensor
PIXELS = SENSOR.width * SENSOR.height


def frame(range_m):
    return np.full(PIXELS, range_m, dtype=np.float32)


def sparsify(ranges_m, **feed):
    return Sparsifier(SENSOR, FeedSettings(**feed), 0.2).points_frd_m(ranges_m)


def seen_from(solids, body):
    return cast(solids, body @ SENSOR.mount_frd, SENSOR.rays, SENSOR.max_range_m)


def make_feed(seed=0, **settings):
    return Feed(SENSOR, CameraSettings(), FeedSettings(**settings), [seed])


def sent(feed, seconds=0.2):
    return [(t, chunk) for t in np.arange(0, seconds, 0.004) for chunk in feed.due(t)]


@pytest.mark.parametrize("count", [1, 25, 100, 200])
def test_a_full_view_fills_every_bin(count):
    assert len(sparsify(frame(3), max_points=count)) == count


def test_points_are_body_frd_from_the_centre_with_the_nose_east():
    body = Pose(np.array([0, 0, -2.0]), from_euler(0, 0, np.pi / 2))
    points = sparsify(seen_from([sphere("ball", (-0.8, 3, -2.5), 0.05)], body))
    assert points.mean(axis=0) == pytest.approx((3, 0.8, -0.5), abs=0.06)


def test_an_empty_world_gives_no_points():
    assert len(sparsify(seen_from(load_world("empty").visuals, Pose(np.array([0, 0, -2.0]))))) == 0


def test_too_near_is_an_obstacle_and_no_reading_is_not():
    ranges_m = frame(np.inf)
    ranges_m[:500], ranges_m[PIXELS // 2] = np.nan, -np.inf
    (point,) = sparsify(ranges_m) - SENSOR.mount_frd.position_m
    assert np.linalg.norm(point) == pytest.approx(0.2)


def test_padding_puts_empty_bins_at_the_maximum_range():
    points = sparsify(frame(np.inf), pad_empty_bins=True) - SENSOR.mount_frd.position_m
    assert np.linalg.norm(points, axis=1) == pytest.approx([5] * 100)


def test_depth_is_along_the_axis():
    points = sparsify(SENSOR.ranges_from_depth(frame(2)))
    assert points[:, 0] == pytest.approx([2.1] * 100, abs=1e-5)


def test_noise_and_dropout_are_seeded_and_of_the_stated_size():
    first, again, other = (
        Noise(PIXELS, CameraSettings(), np.random.default_rng(seed)).apply(frame(3))
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again, equal_nan=True)
    assert not np.array_equal(first, other, equal_nan=True)
    assert np.nanstd(first) == pytest.approx(0.005, rel=0.05)
    assert np.isnan(first).mean() == pytest.approx(0.01, rel=0.2)


def test_chunks_leave_one_every_12_ms():
    feed = make_feed()
    feed.take_frame(frame(3), 0)
    times_s, chunks = zip(*sent(feed), strict=True)
    assert np.diff(times_s) == pytest.approx([0.012] * 4)
    assert [(c.index, c.count, c.total) for c in chunks] == [(i, 20, 100) for i in range(5)]


@pytest.mark.parametrize(("send_empty_frames", "totals"), [(False, []), (True, [0])])
def test_an_empty_frame_is_sent_only_on_request(send_empty_frames, totals):
    feed = make_feed(send_empty_frames=send_empty_frames)
    feed.take_frame(frame(np.inf), 0)
    assert [chunk.total for _, chunk in sent(feed)] == totals


def test_faults_compose_and_are_seeded():
    def indices(seed):
        feed = make_feed(seed, max_points=200)
        feed.inject(faults.ReorderedChunks(), 0)
        feed.inject(faults.LostChunks(0.3), 0)
        feed.take_frame(frame(3), 0)
        return [chunk.index for _, chunk in sent(feed)]

    assert indices(0) == indices(0) != indices(1)
    assert indices(0) != sorted(indices(0))
    assert len(indices(0)) < 10


def test_latency_and_bursts_change_when_chunks_leave():
    feed = make_feed()
    feed.inject(faults.Latency(0.1), 0)
    feed.inject(faults.BurstChunks(), 0)
    feed.take_frame(frame(3), 0)
    assert [time_s for time_s, _ in sent(feed)] == pytest.approx([0.1] * 5, abs=0.004)


def test_faults_of_a_frame():
    rng, points = np.random.default_rng(0), np.tile([3.0, 0, 0], (1000, 1))
    slow = faults.LowFrameRate(3)
    assert sum(slow.frame(points, i / 15, rng) is not None for i in range(30)) == 6
    assert (faults.Outliers(0.1).frame(points, 0, rng)[:, 0] < 3).mean() == pytest.approx(0.1, 0.3)
    assert faults.WrongMount(yaw_deg=90).frame(points, 0, rng)[0] == pytest.approx((0, 3, 0))


def test_scattered_points_come_from_all_round_and_keep_their_distance():
    rng = np.random.default_rng(0)
    frames = [faults.Scatter(2.0).frame(np.empty((0, 3)), 0, rng) for _ in range(200)]
    points = np.concatenate(frames)
    assert min(map(len, frames)) == 1
    assert 150 < max(map(len, frames)) <= 200
    assert np.linalg.norm(points, axis=1).min() >= 2.0
    assert len(np.unique(points > 0, axis=0)) == 8


def test_the_wire_format_of_a_chunk():
    chunk = Chunk.split(np.arange(63).reshape(21, 3))[1]
    data = Codec(1, 1).pack_payload(messages.CHUNK_ID, 10, chunk.payload()).data
    (found,) = split_frames(data + data[:30])
    assert (found.message_id, found.has_crc(10), found.has_crc(11)) == (42501, True, False)
    total, *values, index, chunk_count, count = struct.unpack("<I60f3B", found.payload(247))
    assert (total, index, chunk_count, count, values[::20]) == (21, 1, 2, 1, [60, 61, 62])


def test_the_percentile_passes_over_stray_pixels_and_keeps_a_lone_pole():
    ranges_m = frame(3)
    ranges_m[::200] = 1
    points = sparsify(ranges_m, selector="percentile") - SENSOR.mount_frd.position_m
    assert np.linalg.norm(points, axis=1) == pytest.approx([3] * 100)
    ranges_m = frame(np.inf)
    ranges_m[100 :: SENSOR.width] = 2
    assert len(sparsify(ranges_m, selector="percentile")) == 10


def test_a_selector_of_the_users_decides_what_is_sent(tmp_path):
    (path := tmp_path / "own.py").write_text(
        "def few(cloud, most):\n    return cloud[:7]\ndef all_(cloud, most):\n    return cloud\n"
    )
    feed = make_feed(selector=f"{path}:few")
    assert len(feed.take_frame(frame(3), 0)) == 100
    assert [chunk.total for _, chunk in sent(feed)] == [7]
    for name, cause in (
        (f"{path}:all_", "at most 100"),
        (f"{path}:x", "no function"),
        ("x", "is near"),
    ):
        with pytest.raises(InputError, match=cause):
            make_feed(selector=name).take_frame(frame(3), 0)


def test_two_sensors_share_the_points_and_keep_their_own_noise():
    rear = replace(SENSOR, mount_frd=Pose(rotation=from_euler(0, 0, np.pi)), bias_m=0.5)
    feed = Feed(replace(SENSOR, others=(rear,)), CameraSettings(), FeedSettings(), [0])
    points = feed.take_frame(np.tile(frame(3), 2), 0)
    behind = points[points[:, 0] < 0]
    assert (len(points), len(behind)) == (100, 50)
    assert np.linalg.norm(behind, axis=1) == pytest.approx([3.5] * 50, abs=0.03)


def test_a_fault_that_changes_nothing_is_known():
    class Slip(faults.Fault):
        def frames(self, points, age_s, rng):
            return None

    feed, idle = make_feed(), [faults.LostChunks(0), faults.Latency(0), faults.LowFrameRate(99)]
    for wrong, cause in ((Slip(), "Did you mean frame"), (faults.CameraLoss, "takes a Fault")):
        with pytest.raises(InputError, match=cause):
            feed.inject(wrong, 0)
    for fault in (*idle, faults.Outliers(0.5), faults.BurstChunks(), faults.ReorderedChunks()):
        feed.inject(fault, 0)
    for index in range(3):
        feed.take_frame(frame(3), index / 15)
    assert feed.idle_faults() == idle

"""Judging PX4 logs."""

import lzma
from dataclasses import replace

import numpy as np
import pytest

from cbfgate.base.errors import InputError
from cbfgate.checks.judge import judge
from cbfgate.config.settings import Settings
from cbfgate.gate.rejudge import judge_log
from cbfgate.report.margins import reasons
from logs import write_log
from support import cbfgate, spoiled, verdict_of


def judged(path, world=None):
    run = judge_log(path, world, Settings(), None)
    return run.verdict, "\n".join(reasons(run))


def test_a_log_gets_the_figures_of_its_flight(safe_record, tmp_path):
    packed = tmp_path / "vol été.ulg.xz"
    packed.write_bytes(lzma.compress(write_log(tmp_path / "a.ulg", safe_record).read_bytes()))
    done = cbfgate("check", packed, "--world", "wall", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stdout
    (flight,) = verdict_of(tmp_path / "out")["flights"]
    assert flight["not_judged"].keys() == {"agreement", "progress"}
    for name in ("clearance", "barrier", "budget"):
        wanted = judge(safe_record).checks[name].value
        assert flight["checks"][name]["value"] == pytest.approx(wanted, rel=1e-3)
    assert cbfgate("check", tmp_path / "out", "--strict").returncode == 1


@pytest.mark.parametrize(
    ("world", "ground_truth", "reason"), [(None, True, "--world"), ("wall", False, "ground truth")]
)
def test_clearance_needs_a_world_and_the_truth(safe_record, tmp_path, world, ground_truth, reason):
    verdict, text = judged(write_log(tmp_path / "a.ulg", safe_record, None, ground_truth), world)
    assert verdict == "pass"
    assert reason in next(line for line in text.splitlines() if "not judged: clearance" in line)


def test_a_slow_call_on_the_board_fails_even_after_a_dropout(safe_record, tmp_path):
    slow = spoiled(safe_record, "debug", "duration_s", 0.0026, -50)
    verdict, text = judged(write_log(tmp_path / "a.ulg", slow, dropout_ms=500))
    assert (verdict, "2.600 ms" in text, "dropped 500 ms" in text) == ("fail", True, True)


@pytest.mark.parametrize(("milliseconds", "verdict"), [(20, "pass"), (500, "inconclusive")])
def test_a_dropout_is_reported(safe_record, tmp_path, milliseconds, verdict):
    found, text = judged(write_log(tmp_path / "a.ulg", safe_record, dropout_ms=milliseconds))
    assert (found, f"dropped {milliseconds} ms" in text) == (verdict, True)


def test_a_silent_filter_and_a_cut_file_are_no_pass(safe_record, tmp_path):
    silent = replace(safe_record, debug=np.delete(safe_record.debug, range(-200, -100)))
    verdict, text = judged(write_log(tmp_path / "a.ulg", silent))
    assert (verdict, "no cbf_debug for 1.0" in text) == ("inconclusive", True)
    path = write_log(tmp_path / "b.ulg", safe_record)
    path.write_bytes(path.read_bytes()[:-7])
    verdict, text = judged(path)
    assert (verdict, "truncated" in text) == ("inconclusive", True)


def test_a_log_cut_anywhere_never_passes_or_crashes(safe_record, tmp_path):
    data = write_log(tmp_path / "a.ulg", safe_record).read_bytes()
    for size in (0, 3, 16, 20, 400, 900, 1500, 5001):
        (tmp_path / "a.ulg").write_bytes(data[:size])
        try:
            verdict, _ = judged(tmp_path / "a.ulg", "wall")
        except InputError:
            verdict = "refused"
        assert verdict in ("refused", "inconclusive"), size


def test_a_log_of_stock_px4_is_refused(tmp_path):
    with pytest.raises(InputError, match="without the CBF filter"):
        judged(write_log(tmp_path / "a.ulg", parameters={"MPC_XY_P": 1.0}))

"""Baselines and comparisons."""

import numpy as np
import pytest

from cbfgate.base.errors import InputError
from cbfgate.gate import accept
from cbfgate.report.junit import to_junit
from cbfgate.verdict.compare import compare
from cbfgate.verdict.run import RunVerdict
from support import cbfgate, spoiled, store_run, verdict_of


def nearer(record, metres):
    return spoiled(
        record, "truth", "position_ned_m", lambda p: p + np.eye(3)[0] * metres, slice(-5, None)
    )


def dipped(record, h):
    return spoiled(record, "debug", "h", h, -50)


def slower(record, factor, machine=1.0):
    header = record.header.model_copy(update={"calibration_s": machine * 1e-4})
    return spoiled(record, "debug", "duration_s", factor * 1e-5, header=header)


def compared(tmp_path, bases, new, known=()):
    folders = [store_run(tmp_path / f"base{i}", base) for i, base in enumerate(bases)]
    baseline = accept.update(tmp_path / "baseline.json", folders, known)
    return compare(baseline, RunVerdict.load(store_run(tmp_path / "new", new)))


@pytest.mark.parametrize(("metres", "verdict"), [(0.0, "pass"), (0.03, "pass"), (0.3, "fail")])
def test_a_margin_that_shrank_within_its_limit(safe_record, tmp_path, metres, verdict):
    run = compared(tmp_path, [safe_record], nearer(safe_record, metres))
    assert (run.flights[0].verdict, run.verdict) == ("pass", verdict)


def test_several_runs_give_their_own_noise(safe_record, tmp_path):
    far, near, new = (nearer(safe_record, metres) for metres in (0.0, 0.25, 0.45))
    assert "distance to wall" in compared(tmp_path, [near], new).flights[0].regressions[0]
    assert compared(tmp_path, [far, near], new).verdict == "pass"


@pytest.mark.parametrize(("machine", "verdict"), [(1.0, "fail"), (3.0, "pass")])
def test_a_slower_filter_is_told_from_a_slower_machine(safe_record, tmp_path, machine, verdict):
    run = compared(tmp_path, [slower(safe_record, 1)], slower(safe_record, 3, machine))
    assert (run.verdict, bool(run.regressions)) == (verdict, verdict == "fail")


def test_a_known_failure_needs_a_reason_stays_visible_and_may_not_grow(safe_record, tmp_path):
    failing = dipped(safe_record, -1.5)
    with pytest.raises(InputError, match="give each failure a reason"):
        compared(tmp_path, [failing], failing)
    run = compared(tmp_path, [failing], failing, ["flight=dips when braking"])
    assert (run.verdict, run.flights[0].verdict) == ("pass", "fail")
    assert "known: dips when braking" in to_junit(run)
    assert compared(tmp_path, [failing], dipped(safe_record, -2.5)).verdict == "fail"
    also_slow = spoiled(failing, "debug", "duration_s", 0.003, -9)
    assert "a new failure" in compared(tmp_path, [failing], also_slow).flights[0].regressions[0]


def test_only_the_baseline_command_writes_a_baseline(tmp_path):
    run = ("run", "-k", "head_on and 2.0", "--rig=model")
    assert cbfgate(*run, "--out=old", cwd=tmp_path).returncode == 0
    assert cbfgate("baseline", "old", "--out=base.json", cwd=tmp_path).returncode == 0
    before = (tmp_path / "base.json").read_bytes()
    worse = cbfgate(*run, "--baseline=base.json", "--param=CBF_EPSILON=0.3", cwd=tmp_path)
    assert (worse.returncode, "regression: distance to wall" in worse.stdout) == (1, True)
    assert verdict_of(tmp_path / "results")["flights"][0]["verdict"] == "pass"
    assert cbfgate("compare", "old", "results", "--out=diff", cwd=tmp_path).returncode == 1
    assert "overwrite" in cbfgate(*run, "--baseline=old", "--out=old", cwd=tmp_path).stdout
    assert cbfgate("compare", "base.json", "old", cwd=tmp_path).returncode == 0
    assert (tmp_path / "base.json").read_bytes() == before


def test_what_cannot_be_compared_is_no_pass(safe_record, tmp_path):
    baseline = accept.read(store_run(tmp_path / "a", safe_record))
    run = RunVerdict.load(tmp_path / "a")
    assert compare(baseline.model_copy(update={"flights": {}}), run).verdict == "inconclusive"
    with pytest.raises(InputError, match="of the px4 rig"):
        compare(baseline.model_copy(update={"rig": "px4"}), run)

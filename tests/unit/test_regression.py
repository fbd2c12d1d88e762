"""Baselines and comparisons."""

import json
from dataclasses import replace

import numpy as np
import pytest

from cbfgate.base.errors import InputError
from cbfgate.conducting import accept
from cbfgate.conducting.folder import RunFolder
from cbfgate.report.changes import headlines
from cbfgate.report.junit import to_junit
from cbfgate.verdict.baseline import Baseline, Span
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


def with_header(record, **changes):
    return replace(record, header=record.header.model_copy(update=changes))


def said(run):
    return " ".join(headlines(run))


def test_host_timings_are_no_difference(safe_record, tmp_path):
    again = with_header(slower(safe_record, 1.1), wall_seconds=99.0)
    assert "flies exactly as before" in said(compared(tmp_path, [slower(safe_record, 1)], again))


@pytest.mark.parametrize(
    ("table", "column", "words"),
    [
        ("debug", "h", "h"),
        ("debug", "output_frd_m_s2", "the filter's output"),
        ("truth", "velocity_ned_m_s", "the true motion"),
        ("estimate", "position_ned_m", "the estimate"),
        ("chunks", "points_frd_m", "the points sent"),
    ],
)
def test_one_bit_is_found_with_its_time_and_quantity(safe_record, tmp_path, table, column, words):
    new = spoiled(safe_record, table, column, lambda v: np.nextafter(v, v + 1), [-40])
    run, time_s = compared(tmp_path, [safe_record], new), getattr(new, table)["time_s"][-40]
    found = run.comparison.flights["flight"].difference
    assert (run.verdict, found.quantities) == ("pass", [words])
    assert found.from_s <= time_s < found.until_s <= found.from_s + 0.1001
    RunFolder(tmp_path / "new").pinpoint(run, tmp_path / "base0")
    assert f"in flight, at {time_s:.3f} s, in {words}: {column}" in said(run)


def test_a_flight_that_ends_sooner_differs(safe_record, tmp_path):
    shorter = replace(safe_record, truth=safe_record.truth[:-100])
    found = compared(tmp_path, [safe_record], shorter).comparison.flights["flight"].difference
    assert found.from_s == pytest.approx(shorter.end_s, abs=0.11)


@pytest.mark.parametrize(
    ("header", "fields", "verdict", "words"),
    [
        ({}, {}, "fail", "The first difference"),
        ({}, {"seed": 1}, "pass", "not flown with seed 1"),
        ({"unrepeatable": "it uses wall time"}, {}, "pass", "it uses wall time"),
        ({}, {"firmware": {"compiler": "GCC 14"}}, "pass", "is GCC 12, and this run's is GCC 14"),
        ({}, {"gazebo": "8.11.0"}, "pass", "Gazebo is 8.10.0, and this run's is 8.11.0"),
    ],
)
def test_floors_are_cut_only_for_the_same_noise(
    safe_record, tmp_path, header, fields, verdict, words
):
    tools = {"firmware": {"compiler": "GCC 12"}, "gazebo": "8.10.0"}
    baseline = accept.read(store_run(tmp_path / "base", safe_record, **tools))
    baseline.flights["flight"].exact[0].measures["clearance"] += 0.07
    spans = baseline.flights["flight"].measures
    spans["clearance"] = Span(low=spans["clearance"].low + 0.07, high=spans["clearance"].low + 0.07)
    new = with_header(nearer(safe_record, 1e-6), **header)
    run = compare(baseline, RunVerdict.load(store_run(tmp_path / "new", new, **tools | fields)))
    assert (run.verdict, words in said(run)) == (verdict, True), said(run)


def test_runs_that_disagree_are_no_exact_baseline(safe_record, tmp_path):
    run = compared(tmp_path, [safe_record, nearer(safe_record, 0.01)], safe_record)
    assert "own runs differ" in said(run)


def test_an_older_baseline_compares_margins_and_says_so(safe_record, tmp_path):
    document = json.loads(accept.read(store_run(tmp_path / "a", safe_record)).model_dump_json())
    for key in ("exact", "unrepeatable"):
        del document["flights"]["flight"][key]
    old = Baseline.model_validate(document)
    for metres, verdict in ((0.07, "pass"), (0.3, "fail")):
        run = compare(old, RunVerdict.load(store_run(tmp_path / "b", nearer(safe_record, metres))))
        assert (run.verdict, "not compared exactly" in said(run)) == (verdict, True)


def test_the_job_summary_of_merged_shards_tells_what_changed(tmp_path):
    run = ("run", "-k", "head_on and not 1.0 and not hazard", "--rig=model")
    assert cbfgate(*run, "--out=old", cwd=tmp_path).returncode == 0
    assert cbfgate("baseline", "old", "--out=base.json", cwd=tmp_path).returncode == 0
    assert (tmp_path / "base.json").stat().st_size < 2 * 10_000
    for shard in (1, 2):
        flags = (f"--shard={shard}/2", f"--out=shards/{shard}", "--param=CBF_EPSILON=0.62")
        cbfgate(*run, *flags, "--baseline=base.json", cwd=tmp_path)
    assert cbfgate("merge", "shards", cwd=tmp_path).returncode == 1
    summary = (tmp_path / "results/summary.md").read_text()
    assert "differ from the baseline: 2 of 2" in summary
    assert summary.index("The first difference is in wall::") < summary.index("| distance to wall")
    verdict = verdict_of(tmp_path / "shards/2") | {"comparison": None}
    (tmp_path / "shards/2/verdict.json").write_text(json.dumps(verdict))
    assert "differs in its baseline" in cbfgate("merge", "shards", cwd=tmp_path).stdout

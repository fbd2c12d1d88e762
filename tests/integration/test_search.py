"""Campaigns: `cbfgate search` and `cbfgate tune`."""

import json
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from cbfgate.config.options import Options
from cbfgate.config.parameter_file import read_parameter_file
from cbfgate.search.case import Case, Upright
from cbfgate.search.outcome import fly_case, fly_in_full, sum_up
from cbfgate.search.sampling import propose
from cbfgate.search.space import Envelope
from cbfgate.search.tuning import RANGES
from support import CBFGATE, ROOT, cbfgate, marked_processes, verdict_of, wait_for

SEARCH = ("search", "--flights=60", "-n", "2", "--seed=3")


def journal(folder):
    path = folder / "journal.jsonl"
    return path.read_text().splitlines() if path.exists() else []


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    out = tmp_path_factory.mktemp("search")
    done = cbfgate(*SEARCH, "--out", out)
    assert done.returncode == 1, done.stdout
    return out


def test_every_drawn_case_is_fair_and_inside_the_envelope():
    envelope = Envelope(speed_m_s=(1, 6), obstacles=4, width_m=(0.05, 9))
    for seed in range(200):
        case = envelope.case(propose(envelope.ranges(), [], [seed]))
        assert case.is_fair()
        assert 1 <= case.speed_m_s <= 6
    near = Upright(shape="post", north_m=3, east_m=0, width_m=1)
    assert not Case(obstacles=(near,), seconds=5, speed_m_s=3).is_fair()


@pytest.mark.parametrize("name", ["fork", "hardened"])
def test_a_quick_flight_keeps_to_the_full_rig(tmp_path, name):
    post = Upright(shape="post", north_m=6, east_m=0.7, width_m=0.6)
    case = Case(
        obstacles=(post,), seconds=6, speed_m_s=2, nose_off_deg=5, latency_s=0.1, gust_m_s=3
    )
    options = Options(filter=name)
    full = sum_up(fly_in_full(options, case, "case", tmp_path), case)
    assert fly_case(options, case).margin_m == pytest.approx(full.margin_m, abs=0.05)


def test_a_finding_is_small_distinct_and_fails_as_a_scenario(found, tmp_path):
    findings = json.loads((found / "search.json").read_text())["findings"]
    assert len({finding["kind"] for finding in findings}) == len(findings)
    assert min(len(finding["case"]["obstacles"]) for finding in findings) == 1
    scenario = found / "cases" / "test_case_1.py"
    assert "Not confirmed" in scenario.read_text()
    assert cbfgate("run", scenario, "--out", tmp_path).returncode == 1
    assert verdict_of(tmp_path)["flights"][0]["checks"]["clearance"]["verdict"] == "fail"


def test_a_killed_campaign_resumes_to_the_same_end(found, tmp_path, monkeypatch):
    monkeypatch.setenv("TEST_MARK", str(tmp_path))
    with subprocess.Popen([*CBFGATE, *SEARCH, "--out", tmp_path]) as process:
        wait_for(lambda: len(journal(tmp_path)) > 10, "some flights")
        process.kill()
    wait_for(lambda: not marked_processes(tmp_path), "the workers to end", 10)
    before = journal(tmp_path)
    with (tmp_path / "journal.jsonl").open("a") as file:
        file.write('["cut sho')
    assert cbfgate(*SEARCH, "--out", tmp_path).returncode == 1
    assert journal(tmp_path)[: len(before)] == before
    assert sorted(journal(tmp_path)) == sorted(journal(found))
    other = cbfgate(*SEARCH, "--param=CBF_KAPPA=20", "--out", tmp_path)
    assert (other.returncode, "differs in tuning" in other.stdout) == (2, True)


def test_a_stored_campaign_of_format_1_goes_on(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "campaign-1.zip", tmp_path)
    before = journal(tmp_path)
    flags = ("--filter=hardened", "--seed=1", "--param=CBF_EPSILON=0.4", "--out", tmp_path)
    assert cbfgate("search", "--flights=16", *flags).returncode == 1
    assert journal(tmp_path)[:14] == before
    summary = json.loads((tmp_path / "search.json").read_text())
    assert summary["flights"] == 16
    assert summary["least_margin_m"] < 0
    assert "'CBF_MEM_TIME': 6.0" in (tmp_path / "cases" / "test_case_1.py").read_text()


def test_a_damaged_answer_in_the_journal_is_named(found, tmp_path):
    shutil.copy(found / "campaign.json", tmp_path)
    (tmp_path / "journal.jsonl").write_text('["0", {"drawn": null}]\n\n')
    done = cbfgate(*SEARCH, "--out", tmp_path)
    assert (done.returncode, "damaged at flight 0" in done.stdout) == (2, True), done.stdout


def test_a_cluster_that_loses_a_worker_gives_the_same_end(found, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address, log = f"tcp://127.0.0.1:{port}", tmp_path / "dask.log"
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    with ExitStack() as cleanup:

        def start(*arguments):
            output = cleanup.enter_context(log.open("a"))
            command = [sys.executable, "-m", *arguments]
            process = subprocess.Popen(command, cwd=tmp_path, stdout=output, stderr=output)
            cleanup.callback(process.wait)
            cleanup.callback(process.kill)
            return process

        start("dask", "scheduler", f"--port={port}", *local)
        workers = [
            start("dask", "worker", address, "--nthreads=1", "--no-nanny", *local) for _ in "ab"
        ]
        wait_for(lambda: log.read_text().count("Registered to") == 2, "the workers")
        search = start("cbfgate", *SEARCH, "--scheduler", address, "--out", "out")
        wait_for(lambda: len(journal(tmp_path / "out")) > 10, "some flights")
        workers[0].send_signal(signal.SIGKILL)
        assert search.wait(300) == 1, log.read_text()
    assert sorted(journal(tmp_path / "out")) == sorted(journal(found))


def test_a_search_that_finds_nothing_exits_0_within_its_minutes(tmp_path):
    (tmp_path / "far.toml").write_text("speed_m_s = [0.5, 0.5]\nbeyond_m = [9, 9]\n")
    done = cbfgate("search", "--envelope=far.toml", "--minutes=0.05", "-n", "1", cwd=tmp_path)
    assert (done.returncode, "0 distinct failures" in done.stdout) == (0, True), done.stdout


@pytest.mark.parametrize(
    ("text", "cause"), [("speed_m_s = [3, 1]", "least first"), ("sped = 1", "no setting sped")]
)
def test_a_bad_envelope_is_refused(tmp_path, text, cause):
    (tmp_path / "e.toml").write_text(text)
    done = cbfgate("search", "--envelope=e.toml", cwd=tmp_path)
    assert (done.returncode, cause in done.stdout) == (2, True), done.stdout


def test_findings_are_confirmed_on_firmware(px4, tmp_path):
    (tmp_path / "e.toml").write_text("obstacles = 1\nbearing_deg = [0, 0]\nturn_deg_s = [0, 0]\n")
    flags = ("--envelope=e.toml", "--param=CBF_ENABLED=0", "--flights=2", "-n", "1")
    done = cbfgate("search", "--rig=px4", "--px4", px4.folder, *flags, cwd=tmp_path)
    assert done.returncode == 1, done.stdout
    scenario = tmp_path / "results-search" / "cases" / "test_case_1.py"
    assert "Confirmed on the px4 rig" in scenario.read_text()


def test_tune_writes_a_validated_parameter_file_and_its_plots(tmp_path):
    done = cbfgate("tune", "--filter=hardened", "--flights=12", "--out", tmp_path)
    assert done.returncode == 0, done.stdout
    values = read_parameter_file(tmp_path / "tuned.params").values
    assert all(low <= values[name] <= high for name, (low, high) in RANGES.items())
    validation = verdict_of(tmp_path / "validation")
    assert (validation["verdict"], validation["seed"]) == ("pass", 1)
    assert validation["tuning"] == pytest.approx(values)
    speeds = [
        row["speed_m_s"] for row in json.loads((tmp_path / "tune.json").read_text())["envelope"]
    ]
    assert speeds[0] > speeds[-1]
    assert "CBF_POLE0 = -3" in (tmp_path / "tune.html").read_text()

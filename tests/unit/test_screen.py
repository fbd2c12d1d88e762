"""One screen tells the verdict, and --verbose tells the rest."""

import io

import pytest

from cbfgate import Limits, judge
from cbfgate.checks.result import Measure, combine
from cbfgate.conducting.folder import RESULT_FILE, RunFolder
from cbfgate.conducting.progress import showing_progress
from cbfgate.config._measures import AGREEMENT
from cbfgate.config.options import Options
from cbfgate.record.data import Hazard
from cbfgate.report import _brief, _verified, card, changes, margins
from cbfgate.report._summary import to_markdown
from cbfgate.report.terminal import Screen, show_verdict
from cbfgate.verdict.changes import Change, Comparison, Move
from cbfgate.verdict.run import RunVerdict, Scope

CORE = Scope(suite="core", keyword="", paths=[], shipped_sha256="")
UNFLOWN = RunVerdict.unflown(Options(rig="px4"), None).model_copy(update={"scope": CORE})
ACCEPTED = {"known_failure": "known", "is_expected": True, "is_shipped": True}


@pytest.fixture(scope="module")
def safe(safe_record):
    return judge(safe_record)


@pytest.fixture(scope="module")
def near(safe_record):
    """The same stop, held to a clearance that it does not keep."""
    return judge(safe_record, Limits(clearance_m=1.5))


def copies(flight, count, stem, **changes):
    return [
        flight.model_copy(
            update={"name": f"{stem}{n}", "hazard": Hazard(what=f"{stem} {n}")} | changes
        )
        for n in range(count)
    ]


def printed(show, *arguments, verbose=False, terminal=False):
    screen = Screen(file=io.StringIO(), width=200, markup=False, force_terminal=terminal)
    screen.is_verbose = verbose
    show(screen, *arguments)
    return screen.file.getvalue()


def test_a_healthy_gate_fits_a_screen_and_names_the_next_command(safe, near, monkeypatch):
    monkeypatch.setenv("PX4_DIR", "my tree")
    run = UNFLOWN.with_flights(copies(safe, 70, "calm") + copies(near, 46, "gust", **ACCEPTED), [])
    flags = ["--rig", "px4", "--params", "a.params", "--seed", "0"]
    text = printed(show_verdict, run, "out", flags)
    assert len(text.splitlines()) <= 24
    assert "comes too near: gust 0; gust 1" in text
    assert "cbfgate verify out 'my tree' --params a.params\n" in text
    assert text.splitlines()[-1] == margins.last_line(run)
    in_full = printed(show_verdict, run, verbose=True)
    assert all(flight.name in in_full for flight in run.flights)
    brief, _, folded = to_markdown(run).partition("<details>")
    assert ("calm69" in brief, "calm69" in folded) == (False, True)


def test_many_failures_fit_a_screen_with_their_likely_cause(safe, near):
    failed = copies(near, 90, "bad", causes=["the points are late"], repeat="cbfgate run -k bad")
    text = printed(show_verdict, UNFLOWN.with_flights(copies(safe, 20, "calm") + failed, []))
    assert len(text.splitlines()) <= 24
    assert "FAIL bad0: distance to wall" in text
    assert "likely cause: the points are late (in 90 flights)\n  repeat: cbfgate run -k bad" in text


@pytest.mark.parametrize(
    "change",
    [
        {"rig": "model"},
        {"rig": "log"},
        {"scope": None},
        {"scope": CORE.model_copy(update={"keyword": "wall"})},
        {"scope": CORE.model_copy(update={"suite": "hazards"})},
        {"selected": ["in another shard"]},
        {"verdict": "inconclusive"},
        {"verdict": "fail"},
    ],
)
def test_only_the_whole_gate_says_that_you_may_flash(safe, change):
    run = UNFLOWN.with_flights([safe], [])
    assert "may flash" in _brief.answer(run)
    assert "may flash" not in _brief.answer(run.model_copy(update=change))


def test_the_hardened_filter_is_offered_only_for_what_it_survives(near):
    def offer(name, filter_name="fork"):
        flights = copies(near, 1, "hazard", name=name, **ACCEPTED)
        run = UNFLOWN.model_copy(update={"filter": filter_name}).with_flights(flights, [])
        return printed(show_verdict, run).count("--filter hardened")

    assert offer("faults::dead_camera") == 1
    assert offer("scenes::straight_up") == offer("faults::dead_camera", "hardened") == 0


def test_a_loss_of_clearance_comes_before_larger_moves_of_agreement(safe):
    mismatch = next(m.label for m in safe.checks["agreement"].measures if m.id == AGREEMENT["h"])
    flights = copies(safe, 11, "calm")
    move = Move(label=mismatch, unit="", before=0, now=9, loss=9, noise=0.1)
    found = {flight.name: Change(kind="differs", moves=[move]) for flight in flights}
    distance = safe.checks["clearance"].label
    found["calm7"].moves += [
        Move(label=distance, unit="m", before=1, now=0.9, loss=0.1, noise=0.05)
    ]
    run = UNFLOWN.with_flights(flights, [])
    run.comparison = Comparison(baseline_sha256="", flights=found)
    assert [row[1] for row in changes.rows(run)] == [distance, *[mismatch] * 3]


def test_no_margin_reads_in_thousands_of_percent(safe):
    goal = Measure(verdict="pass", label="height", value=2.6, limit=0.01, margin=2.59)
    flight = safe.model_copy(update={"checks": safe.checks | {"progress": combine([goal])}})
    assert ">+100%" in margins.rows(UNFLOWN.with_flights([flight], []))[0]


def test_verify_folds_only_the_card_and_the_gaps(near):
    run = UNFLOWN.with_flights(copies(near, 9, "gust", **ACCEPTED), [])
    kept = ["WARNING: too fast", "VERIFIED: it passed", "A remark of a kind that is new."]
    remarks = [*kept, "Not tested: a.cpp:1", *card.to_text(run)]
    text = printed(_verified.show_remarks, remarks, run)
    assert text.splitlines()[:4] == [*kept, ""]
    assert "gust 7; gust 8" in text
    assert printed(_verified.show_remarks, remarks, run, verbose=True).splitlines() == remarks
    objections = [*(f"flight{n}: fail" for n in range(40)), "CBF_EPSILON differs"]
    text = printed(_verified.show_refusal, "flash", objections)
    assert "CBF_EPSILON differs\n  35 more flights" in text


def test_progress_is_a_few_lines_in_a_log_and_a_bar_on_a_terminal(safe, near, tmp_path):
    folder, flights = RunFolder(tmp_path), copies(near, 1, "bad") + copies(safe, 39, "calm")
    folder.set_plan([flight.name for flight in flights], [])
    for flight in flights:
        folder.flight(flight.name).mkdir(parents=True)
        (folder.flight(flight.name) / RESULT_FILE).write_text(flight.model_dump_json())

    def follow(screen):
        with showing_progress(screen, folder):
            pass

    lines = printed(follow).splitlines()
    assert (len(lines), lines[-1]) == (6, "[40/40] 1 did not pass")
    assert "fail          bad0" in lines[0]
    assert len(printed(follow, verbose=True).splitlines()) == 40
    on_a_terminal = printed(follow, terminal=True)
    assert ("━" in on_a_terminal, "[40/40]" in on_a_terminal) == (True, False)


def test_the_next_run_is_not_tied_to_a_build_that_an_edit_would_outdate(safe, monkeypatch):
    run = UNFLOWN.model_copy(update={"scope": None}).with_flights([safe], [])
    flags = ["--rig", "px4", "--px4", "cached", "--seed", "0"]
    assert _brief.next_commands(run, "out", flags)[0].endswith("auto --rig px4 --px4 cached")
    monkeypatch.setenv("PX4_DIR", ".")
    assert _brief.next_commands(run, "out", flags)[0].endswith("=. cbfgate run -n auto --rig px4")


def test_a_fault_leads_to_its_flight_and_is_not_offered_for_acceptance(safe, near, tmp_path):
    failed = copies(near, 1, "bad")
    run = UNFLOWN.with_flights([safe, *failed], [])
    assert "cbfgate accept" in printed(show_verdict, run, tmp_path)
    flags = ["--rig", "px4", "--config", "my hall.toml", "--filter", "own.py:Own", "--seed", "3"]
    offered = "cbfgate accept out --config 'my hall.toml' --filter own.py:Own"
    assert _brief.next_commands(run, "out", flags)[0].endswith(offered)
    failed[0].causes = ["the points are late"]
    text = printed(show_verdict, UNFLOWN.with_flights([safe, *failed], []), tmp_path)
    assert "cbfgate accept" not in text
    assert f"{tmp_path.as_uri()}/report.html#flight-1" in text

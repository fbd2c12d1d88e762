"""Users' text stays text in every report, and a run folder never shows a stale pass."""

from xml.etree import ElementTree

import pytest
from rich.console import Console

from cbfgate import judge
from cbfgate.base.errors import InputError
from cbfgate.checks.result import FlightResult
from cbfgate.conducting.folder import RunFolder
from cbfgate.config.options import Options
from cbfgate.report._summary import to_markdown
from cbfgate.report.junit import to_junit
from cbfgate.report.terminal import show_verdict
from cbfgate.verdict.run import RunVerdict
from support import verdict_of

UNFLOWN = RunVerdict.unflown(Options(), None)
HOSTILE = 'a|<b>&"[x](y)`\x01'


def run_of(*verdicts, name="flight"):
    return UNFLOWN.with_flights([FlightResult(name=name, verdict=v) for v in verdicts], [])


@pytest.mark.parametrize(
    ("verdicts", "expected"),
    [
        ((), "inconclusive"),
        (("pass", "pass"), "pass"),
        (("pass", "inconclusive"), "inconclusive"),
        (("inconclusive", "fail", "pass"), "fail"),
    ],
)
def test_the_worst_flight_decides(verdicts, expected):
    assert run_of(*verdicts).verdict == expected


def test_junit_keeps_failures_and_doubts_apart():
    suite = ElementTree.fromstring(to_junit(run_of("pass", "fail", "inconclusive", name=HOSTILE)))[
        0
    ]
    assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["3", "1", "1"]
    assert suite[0].get("name") == HOSTILE.replace("\x01", "\ufffd")


def test_markdown_escapes_names():
    row = next(x for x in to_markdown(run_of("pass", name=HOSTILE)).split("\n") if x[:3] == "| a")
    assert row.count("|") == 9
    assert not set(row) & set("<>[]`")


def test_flight_folders_are_apart_and_inside_the_run(tmp_path):
    folders = {RunFolder(tmp_path).flight(name) for name in ("a/b", "a-b", "a b", "..", "../x")}
    assert len(folders) == 5
    assert {folder.resolve().parent for folder in folders} == {tmp_path / "flights"}


def test_a_new_run_first_withdraws_the_old_pass_and_keeps_other_files(tmp_path):
    folder = RunFolder(tmp_path)
    folder.publish(run_of("pass"))
    (tmp_path / "notes.txt").write_text("mine")
    with folder.claimed(UNFLOWN):
        assert verdict_of(tmp_path)["verdict"] == "inconclusive"
        with pytest.raises(InputError, match="another run"), folder.claimed(UNFLOWN):
            pass
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_somebody_elses_flights_folder_is_not_deleted(tmp_path):
    (tmp_path / "flights").mkdir()
    with pytest.raises(InputError, match="not cbfgate's"), RunFolder(tmp_path).claimed(UNFLOWN):
        pass
    assert (tmp_path / "flights").is_dir()


def test_the_table_fits_100_columns_with_one_unit_in_each(safe_record):
    flight = judge(safe_record).model_copy(update={"name": "paper::ellipse_with_a_sudden_panel"})
    others = [{"expects": "breach"}, {"verdict": "inconclusive", "checks": {}}]
    run = run_of("pass").with_flights([flight, *(flight.model_copy(update=o) for o in others)], [])
    console = Console(width=200, record=True)
    show_verdict(console, run)
    table = console.export_text().partition("Margins")[0]
    assert max(map(len, table.splitlines())) <= 100
    assert (table.count(flight.name), "?" in table, table.count(" m ")) == (3, False, 1)

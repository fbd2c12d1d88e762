"""Expectations: worse never turns green, better never turns red, and a team's own file."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbfgate import AuthorsFilter, Filter, InputError, judge
from cbfgate.checks import _acceptance
from cbfgate.checks.judge import _weigh
from cbfgate.checks.result import FlightResult, Measure, combine, finding, worst
from cbfgate.config import _expectations, _measures
from cbfgate.config._expectations import Entry
from cbfgate.config._measures import KINDS, Rank, kind_of
from cbfgate.config.options import Options
from cbfgate.filters import _expected, registry
from cbfgate.record.data import Event, Hazard
from cbfgate.report import margins
from cbfgate.verdict.run import RunVerdict
from support import cbfgate, spoiled, store_run, verdict_of

quickly = settings(derandomize=True, deadline=None, max_examples=6, database=None)
SHIPPED = {
    f"{path.stem} {table} {name}": entry
    for path in sorted(_expected.FOLDER.glob("*.toml"))
    for table in ("flights", "rehearsed")
    for name, entry in getattr(_expectations.read(path, path.stem), table).items()
}
GOAL = _measures.goal_id("distance north", True)
OBEYED = _measures.goal_id("distance from home", False, True)
FILE = "cbfgate-expectations-fork.toml"


def flight_with(misses, entry, **fields):
    """By a measure's id, its value, or True for an event."""
    measures = [
        Measure(verdict="fail", label="any words", id=id_, value=None if value is True else value)
        for id_, value in misses.items()
    ]
    check = combine(measures or [finding("pass", "nothing")])
    told = {"hazard": Hazard(what="a hazard"), "checks": {"all": check}, "name": "flight"} | fields
    flight = FlightResult(verdict=check.verdict, **told)
    _weigh(flight, entry)
    return flight


def run_of(*flights):
    return RunVerdict.unflown(Options(), None).with_flights(list(flights), [])


def test_each_built_in_filter_that_has_flown_has_a_file():
    assert {name.split()[0] for name in SHIPPED} >= {"fork", "hardened", "collision-prevention"}


@pytest.mark.parametrize("entry", SHIPPED.values(), ids=SHIPPED)
@quickly
@given(st.floats(100, 1e30))
def test_any_measure_that_grows_worse_without_bound_turns_the_run_red(entry, by):
    assert run_of(flight_with(entry.bounds, entry)).verdict == "pass"
    for id_ in {*KINDS, *entry.bounds, GOAL, OBEYED}:
        if (kind := kind_of(id_)).at_least is not None:
            worse = {id_: kind.worsened(entry.bounds.get(id_, 0), by)}
        elif id_ in entry.bounds or (kind.comes_with and entry.rank >= kind.comes_with):
            continue  # an event cannot grow
        else:
            worse = {id_: True}
        for others in (entry.bounds, {}):
            assert run_of(flight_with(others | worse, entry)).verdict == "fail", id_


@pytest.mark.parametrize("entry", SHIPPED.values(), ids=SHIPPED)
@quickly
@given(st.data())
def test_no_measure_that_grows_better_turns_the_run_red(entry, data):
    implied = {i: k.outer for i, k in KINDS.items() if k.at_least is not None and k.comes_with}
    misses = {i: v for i, v in implied.items() if KINDS[i].comes_with <= entry.rank} | entry.bounds
    for id_ in data.draw(st.permutations(sorted(misses))):
        assert run_of(flight_with(misses, entry)).verdict == "pass"
        if misses[id_] is not True:
            misses[id_] = kind_of(id_).worsened(misses[id_], -data.draw(st.floats(0, 10)))
            assert run_of(flight_with(misses, entry)).verdict == "pass"
        del misses[id_]
    assert run_of(flight_with(misses, entry)).verdict == "pass"


@settings(quickly, max_examples=30)
@given(
    st.lists(st.tuples(st.sampled_from(["rig", "mode", "scenario"]), st.floats(-3, 1)), max_size=3),
    st.sampled_from([0.0, 2.0]),
)
def test_a_hit_is_only_inconclusive_after_a_fault_of_the_rig(safe_record, faults, error_m_s):
    end_s = safe_record.end_s
    events = [Event(time_s=end_s + after_s, kind=kind, text="x") for kind, after_s in faults]
    events.append(Event(time_s=end_s, kind="contact", text="wall"))
    header = safe_record.header.model_copy(update={"events": events})
    record = spoiled(
        safe_record, "estimate", "velocity_ned_m_s", lambda v: v + error_m_s, header=header
    )
    is_the_rigs = any(event.kind == "rig" and event.time_s <= end_s for event in events)
    result = judge(record)
    assert _acceptance.has_hit(result) != is_the_rigs
    assert is_the_rigs or result.verdict == "fail"


def test_a_failed_assert_is_not_a_crash(safe_record):
    crashes = Entry.of({_measures.CRASH: True}, "it hangs")
    told = {"events": [Event(time_s=1, kind="assertion", text="x")], "entry": crashes}
    header = safe_record.header.model_copy(update=told | {"hazard": Hazard(what="a chunk")})
    result = judge(replace(safe_record, header=header))
    assert (result.counts_as, _acceptance.outcome_in_words(result)) == ("fail", "fails an assert")


def test_an_accepted_failure_does_not_hide_that_the_filter_never_ran(safe_record):
    hits = Entry.of({_measures.HIT: 5.0}, "it hits")
    told = {"events": [Event(time_s=safe_record.end_s, kind="contact", text="wall")], "entry": hits}
    header = safe_record.header.model_copy(update=told | {"hazard": Hazard(what="a wall")})
    record = replace(safe_record, header=header)
    idle = replace(record, debug=record.debug.copy())
    for column in ("h", "h1_m_s", "h2_m_s", "input_frd_m_s2", "output_frd_m_s2"):
        idle.debug[column] = 0
    assert judge(record).counts_as == "pass"
    assert judge(replace(idle, chunks=idle.chunks[:0])).counts_as == "inconclusive"


def test_no_entry_accepts_harm_in_an_ordinary_flight():
    near = Entry.of({_measures.DISTANCE: 0.4}, "it comes near")
    assert flight_with({_measures.DISTANCE: 0.5}, near).counts_as == "pass"
    assert flight_with({_measures.DISTANCE: 0.5}, near, hazard=None).counts_as == "fail"


@pytest.mark.parametrize(
    ("rate", "hits", "verdict"), [(0.15, 4, "pass"), (0.15, 5, "fail"), (None, 1, "fail")]
)
def test_sorties_are_held_to_a_rate(rate, hits, verdict):
    """5 or more of 6 at 15% has a chance of 0.0004, and 4 or more of 0.006."""
    entry = Entry.of({_measures.HIT: 3.0}, "it hits", rates={"hit": rate} if rate else {})
    flights = [
        flight_with(
            {_measures.HIT: 1.0} if n < hits else {},
            entry,
            name=f"s[{n}]",
            figures={"made_good_m": 9},
        )
        for n in range(6)
    ]
    assert worst(flight.counts_as for flight in flights) == "pass"
    assert (run := run_of(*flights)).verdict == verdict
    assert any("1 of 1,000 runs" in line for line in margins.reasons(run)) == (verdict == "fail")


def test_only_a_variant_of_the_authors_filter_starts_from_their_file():
    class Variant(AuthorsFilter): ...

    class Other(Filter):
        name = "fork"

    def rank(filter_, is_shipped=True):
        entry = _expected.entry_for(filter_, None, "px4", "faults::dead_camera", is_shipped)
        return entry and entry.rank

    assert rank(Variant()) == rank(registry.AUTHORS) == Rank.HIT
    assert rank(Other()) is rank(registry.STOCK) is None
    assert rank(registry.HARDENED) == Rank.MARGIN  # from its own file
    assert rank(registry.AUTHORS, is_shipped=False) is None


def test_what_only_the_model_does_excuses_no_firmware():
    file = _expectations.Expectations(filter="fork", rehearsed={"a::b": Entry(outcome="pass")})
    assert [file.entry("a::b[1]", is_rehearsal) is None for is_rehearsal in (False, True)] == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ('outcome = "hit"\nreason = "x"', 'its bounds give "pass"'),
        ('outcome = "hit"\nreason = "x"\nbounds = {"clearance: hit" = true}', "must be a number"),
        ('outcome = "hit"\nreason = "x"\nbounds = {"clearance: hit" = inf}', "finite"),
        ('outcome = "near"\nreason = " "\nbounds = {clearance = 0.5}', "needs a reason"),
        ('outcome = "near"\nreason = "x"\nbounds = {clearence = 0.5}', "Did you mean clearance"),
        ('outcome = "near"\nreason = "x"\nbounds = {"clearance: hit" = 1}', 'bounds give "hit"'),
        ('outcome = "hits"', "outcome"),
    ],
)
def test_an_entry_without_bounds_or_a_reason_is_refused(tmp_path, lines, cause):
    (tmp_path / FILE).write_text(f'filter = "fork"\n[flights."a::b"]\n{lines}\n')
    with pytest.raises(InputError, match=cause):
        _expectations.read(tmp_path / FILE, "fork")


def test_a_team_accepts_a_failure_tightens_its_file_and_requires_a_hazard(tmp_path):
    def command(*words):
        done = cbfgate(*words, cwd=tmp_path)
        return done.returncode, done.stdout

    run, lax = (
        ("run", "--rig=model", "-k", "thin_pole"),
        ("--param=CBF_EPSILON=0.1", "--param=CBF_GAMMA=15"),
    )
    code, said = command(*run, *lax)
    assert (code, "cbfgate accept results" in said) == (1, True), said
    code, said = command("accept", "results", "--dry-run")
    assert "scenes::thin_pole: hits (before: comes too near)" in said
    assert not (tmp_path / FILE).exists()

    (tmp_path / FILE).write_text('\ufeff# ours\r\nfilter = "fork"\r\n')
    assert command("accept", "results", '--reason=no "poles" here')[0] == 0
    assert "# ours" in (tmp_path / FILE).read_text()
    assert command("check", "results")[0] == command(*run, *lax)[0] == 0
    assert verdict_of(tmp_path / "results")["flights"][0]["entry"]["reason"] == 'no "poles" here'

    code, said = command(*run)
    assert (code, "accept results --tighten" in said) == (0, True), said
    assert command("accept", "results", "--tighten")[0] == 0
    assert command(*run, *lax)[0] == 1

    assert command("accept", "results", "--require=scenes::thin_pole")[0] == 0
    code, said = command("accept", "results")
    assert (code, "your file requires it to pass" in said) == (1, True)


def test_a_teams_required_scenarios_join_the_core_suite(tmp_path):
    (tmp_path / FILE).write_text('filter = "fork"\nrequired_scenarios = ["test_site.py"]\n')
    assert "no file or folder" in cbfgate("run", "--rig=model", cwd=tmp_path).stdout
    (tmp_path / "test_site.py").write_text(
        "import pytest\nfrom cbfgate import velocity\n"
        "@pytest.mark.stress\n@pytest.mark.world('wall')\n"
        "async def test_hall(drone):\n    await drone.take_off()\n"
        "    await drone.fly(velocity(2), 7)\n"
    )
    assert cbfgate("run", "--rig=model", "-k", "test_site", cwd=tmp_path).returncode == 0
    assert verdict_of(tmp_path / "results")["required"] == ["site::hall"]


def test_accept_refuses_a_run_that_proved_nothing(safe_record, tmp_path):
    store_run(tmp_path / "run", replace(safe_record, debug=safe_record.debug[:0]))
    done = cbfgate("accept", "run", cwd=tmp_path)
    assert (done.returncode, "proved nothing" in done.stdout) == (1, True)

"""A team's own filter object: how it is found, refused, compared and cleared."""

import json
import re
import struct
import sys
from dataclasses import replace

import numpy as np
import pytest
from pymavlink.generator import mavparse

from cbfgate import DebugMessage, InputError, judge
from cbfgate.base import assets
from cbfgate.checks.agreement import check_agreement
from cbfgate.conducting import equipment
from cbfgate.conducting.folder import RunFolder
from cbfgate.conducting.gather import gather
from cbfgate.config import parameters, releases
from cbfgate.config.options import Options
from cbfgate.config.settings import Limits
from cbfgate.filters import registry
from cbfgate.flashing.verify import verify_run
from cbfgate.flight.plan import make_plan, within
from cbfgate.link import messages
from cbfgate.link.monitor import Monitor
from cbfgate.record.data import CHUNK, DEBUG
from cbfgate.verdict.merge import merge_shards
from checkout import make_checkout
from flown import store_flown
from support import cbfgate, spoiled, store_run

HEAD = "import sys\nimport numpy as np\nfrom cbfgate import Answer, AuthorsFilter, Filter\n"
PLAIN = HEAD + "class Mine(AuthorsFilter):\n    name = 'mine'\n"
# Not the paper's barrier: the distance to the nearest point, less the way of half a second.
BRAKE = """
class Mine(Filter):
    name, switch, tuning = "mine", "CBF_ENABLED", {"CBF_ENABLED": 1}
    debug = AuthorsFilter.debug

    def equations(self, calls):
        nearest_m = np.nanmin(np.linalg.norm(calls.points_m, axis=2), axis=1)
        h = nearest_m - 0.7 - 0.5 * calls.velocity_m_s[:, 0]
        acceleration = calls.nominal_m_s2
        acceleration[:, 0] = np.minimum(acceleration[:, 0], 2 * h)
        calls.velocity_m_s[:] = 0  # its arrays are its own to spoil
        return Answer(acceleration, list(h))
"""


def _forget():
    """As in a new process."""
    for table in (registry._loaded, registry._files, registry._specs, parameters._adopted):
        table.clear()
    for name in registry._known.keys() - registry.BUILT_IN.keys():
        del registry._known[name]


@pytest.fixture(autouse=True)
def _in_a_repository(tmp_path, monkeypatch):
    (tmp_path / ".git").mkdir()
    monkeypatch.chdir(tmp_path)
    yield
    _forget()


def _write(folder, text, name="mine.py"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(text)
    return f"{folder / name}:Mine"


def _flown_with(record, filter_):
    own = {"filter": filter_.name, "not_judged": filter_.not_judged()}
    return replace(record, header=record.header.model_copy(update=own))


def _as_in_a_worker(options):
    _forget()
    return registry.of(Options.model_validate_json(options.model_dump_json()))


def test_a_file_is_found_again_from_another_folder(tmp_path, monkeypatch):
    _write(tmp_path, PLAIN)
    options = gather(filter_name="mine.py:Mine")
    monkeypatch.chdir(tmp_path / ".git")
    assert type(_as_in_a_worker(options)).__name__ == "Mine"
    assert options.filter == "mine"


def test_the_setting_names_a_file_beside_it_and_the_flag_overrules_it(tmp_path, monkeypatch):
    _write(tmp_path, PLAIN + "    most_points = 50\n", "gate/mine.py")
    other = _write(tmp_path, PLAIN + "    most_points = 60\n", "other.py")
    (tmp_path / "cbfgate.toml").write_text('filter = "gate/mine.py:Mine"\n')
    (tmp_path / "below").mkdir()
    monkeypatch.chdir(tmp_path / "below")
    for flag, points in ((None, 50), (other, 60), (None, 50), ("mine", 50), ("hardened", 200)):
        options = gather(filter_name=flag)
        assert registry.of(options).most_points == points
        assert registry.named(options.settings.filter or options.filter).most_points == points
    _forget()
    assert registry.of_record("mine").most_points == 50


@pytest.fixture
def _installed(tmp_path, monkeypatch):
    """A package with a relative import, beside an entry point that is broken."""
    files = {
        "acme_gate/__init__.py": "",
        "acme_gate/sizes.py": "MOST = 400\n",
        "acme_gate/guard.py": f"from .sizes import MOST\n{PLAIN}    most_points = MOST\n",
        "acme-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: acme\nVersion: 1\n",
        "acme-1.dist-info/entry_points.txt": (
            "[cbfgate.filters]\nabandoned = acme_gate.gone:Old\nacme = acme_gate.guard:Mine\n"
        ),
    }
    for name, text in files.items():
        _write(tmp_path / "site", text, name)
    monkeypatch.syspath_prepend(tmp_path / "site")
    yield
    for name in [name for name in sys.modules if name.startswith("acme_gate")]:
        del sys.modules[name]


@pytest.mark.usefixtures("_installed")
def test_an_entry_point_is_found_by_a_run_its_workers_and_its_records():
    options = gather(filter_name="acme")
    assert "filter's object" in equipment.digests(options.settings)
    assert _as_in_a_worker(options).most_points == 400
    _forget()
    assert registry.of_record("mine").most_points == 400
    with pytest.raises(InputError, match=r"Also, .* No module named 'acme_gate\.gone'"):
        registry.of_record("old")
    with pytest.raises(InputError, match="Did you mean acme"):
        registry.named("acmee")


def test_a_name_in_a_record_is_never_run(tmp_path):
    spec = _write(tmp_path, "open('ran', 'w').close()\n" + PLAIN)
    with pytest.raises(InputError, match="not built in"):
        registry.of_record(spec)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("class Mine(\n", r"SyntaxError: .*mine\.py, line 1"),
        ("\nimport not_installed", r"No module named 'not_installed' \(.*mine\.py, line 2\)"),
        (HEAD + "sys.exit(0)", "SystemExit"),
        (PLAIN.replace("Mine", "Mines"), "called Mine. Did you mean Mines"),
        ("class Mine: pass", "no subclass of cbfgate.Filter called Mine"),
        (HEAD + "Mine = AuthorsFilter()", "no subclass"),
        (HEAD + "class Mine(Filter): pass", "`switch` must name"),
        (PLAIN + "    name = 'hardened'", "is taken"),
        (PLAIN + "    name = '../up'", "not a plain name"),
        (PLAIN + "    def equation(self, calls): pass", "Did you mean equations"),
        (PLAIN + "    modes = ('position')", "`modes` must be a tuple"),
        (PLAIN + "    modes = ('position', 'acro')", "no mode 'acro'"),
        (PLAIN + "    modes = ('land',)", "offboard or position"),
        (PLAIN + "    most_points = 6000", "from 1 to 5100"),
        (PLAIN + "    most_points = 1e3", "a whole number"),
        (PLAIN + "    tuning = {'CBF_ENABLED': 1, 'CBF_ALPHA': '2'}", "CBF_ALPHA a number"),
        (PLAIN + "    debug = '<message/>'", "a cbfgate.DebugMessage"),
        (PLAIN + "    debug = None", "need a `debug` message"),
    ],
)
def test_a_bad_object_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        gather(filter_name=_write(tmp_path, text))


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("3", r"cbfgate\.toml:1: filter"),
        ('["fork"]', r"cbfgate\.toml:1: filter"),
        ('"Hardened"', "Did you mean hardened"),
        ('"mine.py"', r"FILE\.py:CLASS"),
        ('"gone.py:Mine"', r"gone\.py: there is no such file"),
        ('"gone:Mine"', "No module named 'gone'"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(tmp_path, value, cause):
    (tmp_path / "cbfgate.toml").write_text(f"filter = {value}\n")
    with pytest.raises(InputError, match=cause):
        gather()


def test_a_file_that_exits_with_0_does_not_pass_the_gate(tmp_path):
    done = cbfgate("run", "--filter", _write(tmp_path, HEAD + "sys.exit(0)"), cwd=tmp_path)
    assert (done.returncode, "cannot load the filter" in done.stdout) == (2, True)


def test_the_model_does_not_stand_in_for_a_filter_that_it_lacks(tmp_path):
    with pytest.raises(InputError, match="model autopilot has no mine filter"):
        make_plan(gather(filter_name=_write(tmp_path, PLAIN)), "flight", tmp_path, "wall")


def _braking(record, gain=2.0, margin_m=0.7):
    """As firmware with the filter of BRAKE would have reported the flight."""
    inputs, debug = registry.AUTHORS.inputs(record), record.debug.copy()
    times_s = debug["time_s"]
    ranges_m = np.linalg.norm(inputs.points_frd_m(times_s), axis=2)
    nose = inputs.attitude(times_s)[:, :, 0]
    forward_m_s = (nose * inputs.velocity_ned_m_s(times_s)).sum(axis=1)
    debug["h"] = np.nan_to_num(ranges_m, nan=99).min(axis=1) - margin_m - forward_m_s / 2
    debug["output_frd_m_s2"] = debug["input_frd_m_s2"] = (2.0, 0.1, 0.0)
    debug["output_frd_m_s2"][:, 0] = np.minimum(2.0, gain * debug["h"])
    return replace(record, debug=debug)


@pytest.mark.parametrize(
    ("firmware", "verdict", "label"),
    [({}, "pass", ""), ({"gain": 4.0}, "fail", "output"), ({"margin_m": 0.4}, "fail", " h")],
)
def test_a_filter_is_held_to_its_own_equations(safe_record, tmp_path, firmware, verdict, label):
    record, filter_ = (
        _braking(safe_record, **firmware),
        registry.named(_write(tmp_path, HEAD + BRAKE)),
    )
    check = check_agreement(_flown_with(record, filter_), Limits())
    assert (check.verdict, label in check.label) == (verdict, True), check.label
    assert check.details["samples"] > 100
    assert check_agreement(record, Limits()).verdict == "fail"  # by the paper's


@pytest.mark.parametrize(
    ("change", "verdict"),
    [("", "pass"), ("    def class_k(self, h, parameters): return 9 * h\n", "fail")],
)
def test_a_variant_replaces_one_equation(safe_record, tmp_path, change, verdict):
    record = _flown_with(safe_record, registry.named(_write(tmp_path, PLAIN + change)))
    assert judge(record).checks["agreement"].verdict == verdict


def _judged_with(record, folder, statement):
    text = f"{PLAIN}    def equations(self, calls):\n        a = calls.nominal_m_s2\n        "
    return judge(_flown_with(record, registry.named(_write(folder, text + statement))))


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("calls.parameters['GAIN']", r"raised KeyError: 'GAIN' \(.*mine\.py, line 8\)"),
        ("np.linalg.inv(a)", r"raised LinAlgError: .*mine\.py, line 8\)"),
        ("sys.exit(0)", "raised SystemExit"),
        ("return a", "must return a cbfgate.Answer"),
        ("return Answer(None)", "acceleration_m_s2 the shape"),
        ("return Answer(a.T)", r"acceleration_m_s2 the shape \(\d+, 3\), and not \(3, \d+\)"),
        ("return Answer(a, h=a[:, :1])", "give h the shape"),
        ("return Answer(a, doubt_m_s2=a)", "give doubt_m_s2 the shape"),
        ("return Answer([[1, 2, 3], [1]])", "acceleration_m_s2 as numbers"),
    ],
)
def test_broken_equations_are_bad_input(safe_record, tmp_path, statement, cause):
    with pytest.raises(InputError, match=cause):
        _judged_with(safe_record, tmp_path, statement)


@pytest.mark.parametrize("h", ["None", "calls.report['h']"])
def test_equations_that_give_no_numbers_agree_with_nothing(safe_record, tmp_path, h):
    result = _judged_with(safe_record, tmp_path, f"return Answer(a * np.nan, {h})")
    assert result.verdict == "inconclusive"
    assert "gave no acceleration" in result.checks["agreement"].label


def test_without_equations_the_outcome_and_the_budget_are_still_judged(safe_record, tmp_path):
    filter_ = registry.named(_write(tmp_path, PLAIN + "    equations = None\n"))
    record = _flown_with(spoiled(safe_record, "debug", "h", lambda h: h - 50), filter_)
    result = judge(record)
    assert (result.verdict, list(result.not_judged)) == ("pass", ["agreement"])
    assert judge(spoiled(record, "debug", "duration_s", 0.003, -50)).verdict == "fail"
    assert judge(spoiled(record, "truth", "position_ned_m", (7.6, 0, -2), -50)).verdict == "fail"


def test_verify_says_what_was_not_judged_and_holds_to_the_flown_object(safe_record, tmp_path):
    tree = make_checkout(tmp_path / "px4")
    text = PLAIN + "    equations = None\n    modes = ('offboard', 'position')\n"
    options = gather(filter_name=(spec := _write(tmp_path, text)))
    record = _flown_with(safe_record, registry.of(options))
    flown = {"filter": "mine", "equipment": equipment.digests(options.settings)}
    run = store_flown(tmp_path / "run", record, tree, not_flown={"veer": "no view"}, **flown)
    _forget()
    with pytest.raises(InputError, match=r"--filter FILE\.py:CLASS"):
        verify_run(run, tree)
    outcome = verify_run(run, tree, filter_name=spec)
    assert not outcome.objections
    assert "Not judged: agreement, since no equations are given" in "".join(outcome.remarks)
    assert "Nothing guards the aircraft in these modes: altitude, hold" in "".join(outcome.remarks)
    assert "Not flown: veer: no view." in outcome.remarks
    _write(tmp_path, PLAIN + "    equations = None\n")
    assert verify_run(run, tree, filter_name=spec).objections == [
        "the filter's object is not as it was flown"
    ]


def test_verify_needs_a_flight_in_which_the_filter_had_to_act(safe_record, tmp_path):
    free = replace(safe_record, header=safe_record.header.model_copy(update={"expects": "nothing"}))
    run = store_flown(tmp_path / "run", free, tree := make_checkout(tmp_path / "px4"))
    assert verify_run(run, tree).objections == [
        "no flight was flown in which the filter had to act"
    ]


def test_shards_are_merged_without_the_object(safe_record, tmp_path):
    record = _flown_with(safe_record, registry.named(_write(tmp_path, PLAIN)))
    shard = store_run(tmp_path / "shard", record, filter="mine")
    _forget()
    RunFolder(tmp_path / "whole").adopt(merge_shards([shard]), [shard])
    assert json.loads((tmp_path / "whole/verdict.json").read_text())["verdict"] == "pass"


def test_a_filter_may_hold_more_than_200_points(safe_record, tmp_path):
    filter_ = registry.named(_write(tmp_path, PLAIN + "    most_points = 600\n"))
    points_m = np.arange(1500, dtype=np.float32).reshape(500, 3)
    rows = [
        (1.0, c.index, c.count, c.total, c.points_frd_m) for c in messages.Chunk.split(points_m)
    ]
    record = replace(safe_record, chunks=np.array(rows, CHUNK))
    for each, count in ((filter_, 500), (registry.AUTHORS, 200)):
        assert np.array_equal(
            each.inputs(record).points_frd_m(np.array([1.1]))[0], points_m[:count]
        )
    feed = Options().settings.feed.model_copy(update={"max_points": 500})
    assert within(feed, filter_, "flight").max_points == 500
    with pytest.raises(InputError, match="holds 200 at most"):
        within(feed, registry.AUTHORS, "flight")


GUARD = """<message id="50123" name="GUARD_STATUS">
  <description>A comment follows.</description> <!-- like this -->
  <field type="uint8_t" name="trouble">.</field>
  <field type="float[3]" name="asked">.</field>
  <field type="uint16_t" name="micros">.</field>
  <field type="char[5]" name="tag">.</field>
  <field type="uint64_t" name="stamp">.</field>
  <field type="double[3]" name="given">.</field>
  <extensions/>
  <field type="double" name="h">.</field>
</message>"""
ROLES = {"time_us": "stamp", "input": "asked", "output": "given"}


def test_another_message_is_read_as_mavlink_lays_it_out(tmp_path):
    (path := tmp_path / "guard.xml").write_text(f"<mavlink><messages>{GUARD}</messages></mavlink>")
    theirs = mavparse.MAVXML(str(path), mavparse.PROTOCOL_2_0).message[0]
    values = {"trouble": [1], "asked": [1, 2, 3], "micros": [250], "tag": [b"abc"]}
    values |= {"stamp": [12_500_000], "given": [4, 5, 6], "h": [0.5]}
    formats = {"uint8_t": "B", "uint16_t": "H", "uint64_t": "Q", "float": "3f", "char": "5s"}
    payload = b"".join(
        struct.pack("<" + formats.get(f.type, f"{len(values[f.name])}d"), *values[f.name])
        for f in theirs.ordered_fields
    )
    monitor = Monitor(10, DebugMessage(GUARD, duration_us="micros", failed="trouble", **ROLES))
    with pytest.raises(InputError, match="GUARD_STATUS is not as the filter object has it"):
        monitor.from_autopilot(
            messages.Codec(1, 1).pack_payload(50123, theirs.crc_extra ^ 1, payload)
        )
    for sent in (payload, payload[:-8]):  # an older sender lacks the extension
        monitor.from_autopilot(messages.Codec(1, 1).pack_payload(50123, theirs.crc_extra, sent))
    rows = [(2.5, 250e-6, True, h, 0, 0, (1, 2, 3), (4, 5, 6), (0, 0)) for h in (0.5, 0)]
    assert np.array_equal(np.array(monitor.debug_rows, DEBUG), np.array(rows, DEBUG))


def test_the_authors_message_reads_the_same_by_either_way():
    debug, monitor = registry.AUTHORS.debug, Monitor()
    payload = messages.DEBUG_LAYOUT.pack(*range(1, 15))
    frame = messages.Codec(1, 1).pack_payload(debug.id, debug.crc_extra, payload)
    monitor.from_autopilot(frame)
    assert monitor.debug_rows == [debug.row(frame, 0)]


def test_a_message_without_a_duration_leaves_the_budget_unjudged(tmp_path):
    text = f"{PLAIN}    debug = type(AuthorsFilter.debug)({GUARD!r}, **{ROLES})\n"
    assert list(registry.named(_write(tmp_path, text)).not_judged()) == ["budget"]


@pytest.mark.parametrize(
    ("xml", "roles", "cause"),
    [
        (GUARD[:-3], {}, "no MAVLink <message>"),
        (f"<messages>{GUARD}</messages>", {}, "starts with <messages>"),
        (GUARD.replace('id="50123"', ""), {}, "attribute 'id' is missing"),
        (GUARD.replace("50123", "-1"), {}, "an id of 24 bits"),
        (GUARD.replace("char[5]", "char[250]"), {}, "255 bytes at most"),
        (GUARD.replace("char[5]", "char[5"), {}, r"the type char\[5"),
        (GUARD.replace("uint8_t", "bool"), {}, "the type bool"),
        (GUARD, {"input": "micros"}, "micros of length 3, as input"),
        (GUARD, {"failed": "troubles"}, "needs a field troubles"),
        (GUARD, {"duration": "micros"}, "Did you mean duration_us"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_bad_message_is_refused_with_its_cause(xml, roles, cause):
    with pytest.raises(InputError, match=cause):
        DebugMessage(xml, **ROLES | roles)


@pytest.mark.parametrize("release", releases.RELEASES, ids=lambda release: release.name)
def test_a_release_is_told_by_its_tree_and_its_build(release, tmp_path):
    so_far = releases.RELEASES[: releases.RELEASES.index(release) + 1]
    for each in so_far:
        (tmp_path / each.new_path).mkdir(parents=True, exist_ok=True)
    assert releases.of_tree(tmp_path) is release
    assert releases.of_build([each.new_parameter for each in so_far]) is release
    with pytest.raises(InputError, match=f"is PX4 {release.name}, which cannot be flown: why"):
        releases.require_supported(replace(release, refusal="why"), tmp_path)


def test_no_code_outside_the_filters_compares_a_name():
    name = "|".join(registry.BUILT_IN)
    comparison = re.compile(rf"""([=!]=|\bin) [(\[{{]?"({name})"|"({name})" ([=!]=|in\b)""")
    files = [path for path in assets.PACKAGE.rglob("*.py") if path.parent.name != "filters"]
    assert [path.name for path in files if comparison.search(path.read_text())] == []

"""Which new code of a fork's makes a run against a baseline inconclusive."""

import subprocess

import pytest

from cbfgate.base import assets
from cbfgate.config.settings import BuildSettings
from cbfgate.firmware import marks, probes
from cbfgate.firmware.compiler import CompileError
from cbfgate.firmware.origin import Origin
from cbfgate.firmware.staging import stage
from cbfgate.verdict.baseline import Baseline
from cbfgate.verdict.compare import compare
from cbfgate.verdict.coverage import Coverage
from cbfgate.verdict.run import RunVerdict
from checkout import LIBRARY, git, make_buildable
from support import store_run

HEADER = f"{LIBRARY}/CBFSafetyFilter.hpp"
CONTROLLER, ELSEWHERE = "src/modules/mc_att_control/main.cpp", "src/modules/commander/main.cpp"
PROGRAM = """#include <cmath>
#include <cstdio>
#include <cstdlib>
struct battery_s { long timestamp; float remaining, cells[2]; int warning; bool valid; };
struct __attribute__((packed)) Frame { char id; long timestamp; float remaining; };
struct { float remaining; } gains{1};
float control(const battery_s &battery, float a) {
  if (battery.remaining > 9) { return 0; }
  // NEW
  return a;
}
int main(int, char **flight) {
  float sum = control({}, 1);
  for (int i = 1; i < 4; ++i) sum += control({i, 1, {4.f - i, 4}, atoi(flight[1]), true}, i);
  printf("%g", sum);
}
"""
FAULTS = {
    "a = battery.remaining < 0.f ? 0 : a;": "`battery.remaining < 0.f` was never true",
    "const bool low = a > 2 && a > 50; a += low;": "`a > 50` was never true",
    "if (!(a < 2 || a < 60)) {}": "`a < 60` was never false",
    "a *= 1 - (a > 70);": "`a > 70` was never true",
    "a = fminf(a, 80.f);": "`fminf(a, 80.f)` always gave its first argument",
    "switch (int(a)) { case 9: a = 9; }": "`a = 9;` never ran",
    "a += 0 * battery.valid;": "`battery.valid` never varied",
    "a += 0 * (&battery)->cells[1];": "`(&battery)->cells[1]` never varied",
}
HARMLESS = """a *= gains.remaining;
  a += 0 * battery.cells[0] * battery.warning * sizeof(battery.valid);
  Frame frame{0, 1, a}; a = fmaxf(frame.remaining, 2.f) > 2.5f ? a : frame.remaining;"""


@pytest.fixture(scope="module")
def fork(tmp_path_factory):
    """PX4, and then a commit with the filter."""
    messages = (assets.PACKAGE / "firmware" / "messages.xml").read_text()
    tree = make_buildable(tmp_path_factory.mktemp("fork") / "px4", messages)
    fields = ("float32 remaining", "float32[2] cells", "uint8 warning", "bool valid")
    (tree / "msg/Battery.msg").write_text("\n".join(fields))
    for name in (CONTROLLER, ELSEWHERE):
        (tree / name).parent.mkdir()
        (tree / name).write_text(PROGRAM)
    git(tree, "checkout", "--orphan", "fork")
    git(tree, "add", ".")
    git(tree, "rm", "--cached", HEADER)
    git(tree, "commit", "-m", "PX4")
    git(tree, "add", HEADER)
    git(tree, "commit", "-m", "the filter")
    return tree


def staged_with(fork, folder, name, new_code, is_shallow):
    tree = folder / "tree"
    git(fork, "clone", fork.as_uri(), tree)
    (tree / name).write_text(PROGRAM.replace("// NEW", new_code))
    git(tree, "commit", "--allow-empty", "-am", "a change")
    if is_shallow:
        (tree / ".git/shallow").write_text(git(tree, "rev-parse", "HEAD") + "\n")
    git(tree, "-c", "protocol.file.allow=always", "submodule", "update", "--init", "src")
    return stage(Origin(tree, is_named=True), None, BuildSettings(), print)


def compiled(staged, folder, name):
    for each in (name, "src/include/cbfgate/probes.hpp"):
        (folder / each).parent.mkdir(parents=True, exist_ok=True)
        (folder / each).write_bytes(staged.read(each))
    command = ["g++", "-std=c++14", "-O1", "-w", "-Isrc/include", name]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        error = CompileError("the firmware does not compile")
        error.output = done.stderr
        raise error
    return staged


def flown(probed, folder):
    """Two flights, each with one warning throughout, and each in a shard of its own."""
    coverage, shards = Coverage.model_validate(probed.description["coverage"]), []
    for warning in "01":
        marks.prepare(folder)
        assert subprocess.check_output(["./a.out", warning], cwd=folder) == b"7"
        marks.keep(folder, folder)
        shards.append(coverage.with_taken(marks.read(folder)))
    firmware = {key: value for key, value in probed.description.items() if key != "coverage"}
    return {
        "coverage": shards[0].with_taken(shards[0].taken | shards[1].taken),
        "firmware": firmware,
    }


@pytest.fixture
def judged(fork, tmp_path, safe_record, monkeypatch):
    run = RunVerdict.load(store_run(tmp_path / "run", safe_record, rig="px4"))

    def judge(name, new_code, was_shallow=False, is_shallow=False, is_old=False):
        old = probes.with_probes(staged_with(fork, tmp_path / "old", name, "", was_shallow))
        keys = Coverage.model_validate(old.description["coverage"]).keys
        firmware = {} if is_old else {"probed": old.description["probed"]}
        baseline = Baseline(rig="px4", runs=1, firmware=firmware, probes=keys, flights={})
        new = staged_with(fork, tmp_path / "new", name, new_code, is_shallow)
        monkeypatch.setattr(probes, "compile_firmware", lambda s, *_: compiled(s, tmp_path, name))
        found = flown(probes.compile_with_probes(new, "tree", print), tmp_path)
        result = compare(baseline, run.model_copy(update=found))
        named = [p.partition(f"{name}:")[2] for p in result.problems if "new code" in p]
        return [gap.partition(": ")[2] for gap in named], " ".join(result.comparison.notes)

    return judge


@pytest.mark.parametrize(
    ("name", "was_shallow", "is_shallow"),
    [(ELSEWHERE, False, False), (CONTROLLER, True, True), (CONTROLLER, False, True)],
    ids=["history", "shallow", "shallow since"],
)
def test_what_never_went_both_ways_or_never_varied_is_named(judged, name, was_shallow, is_shallow):
    gaps, notes = judged(name, "\n  ".join([*FAULTS, HARMLESS]), was_shallow, is_shallow)
    also = {"`battery.remaining` never varied", "`!(a < 2 || a < 60)` was never true"}
    assert set(gaps) - also == set(FAULTS.values())
    assert ("no git history" in notes) == is_shallow


def test_a_baseline_from_before_these_probes_still_passes_and_says_what_it_misses(judged):
    gaps, notes = judged(ELSEWHERE, "\n  ".join(FAULTS), is_old=True)
    assert (gaps, "Make it again" in notes) == ([], True)


def test_a_line_that_its_probes_break_counts_as_never_run_and_the_others_keep_theirs(judged):
    code = 'const int n = 2 > 1; static_assert(n, "");\n  a += a > 90;'
    gaps, _ = judged(ELSEWHERE, code)
    assert "`a > 90` was never true" in gaps
    assert "`2 > 1` was never true" in gaps

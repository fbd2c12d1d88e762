"""Which mutants are made of a fork, and what counts as catching one."""

import random
import subprocess
from collections import Counter

import pytest

from cbfgate.base import assets
from cbfgate.base.errors import InputError
from cbfgate.checks.result import FlightResult
from cbfgate.config.options import Options
from cbfgate.config.settings import BuildSettings
from cbfgate.firmware import marks
from cbfgate.firmware.fork_changes import changes_of_the_fork
from cbfgate.firmware.mutants import Mutant, may_be_mutated, with_mutants
from cbfgate.firmware.origin import Origin
from cbfgate.firmware.script_mutants import START_UP
from cbfgate.firmware.staging import stage
from cbfgate.search import mutation
from cbfgate.verdict.fingerprint import Fingerprint
from cbfgate.verdict.run import RunVerdict
from checkout import LIBRARY, MODULE, git, make_buildable

HEADER = f"{LIBRARY}/CBFSafetyFilter.hpp"
GAINS = "src/modules/mc_rate_control/gains.cpp"
RECEIVER = "src/modules/mavlink/mavlink_receiver.cpp"
STOCK = {
    GAINS: "void tune(Loop &loop) {\n  loop.p = loop.k;\n}\n",
    START_UP: "echo stock\n",
}
FORK = {
    GAINS: """#include <cstdio>
struct Parameter { float value; float get() { return value; } } _param_k{2};
struct Loop { float p, i, k = 4; int steps{10}; bool is_on; void set(float v) { k = v; } };
void tune(Loop &loop) {
  loop.p = loop.k;
  loop.set(_param_k.get());
  loop.steps = loop.steps;
}
int main() {
  Loop loop; tune(loop); _param_k.value = 3; tune(loop); printf("%g %d", loop.k, loop.steps); }
""",
    RECEIVER: "void handle_message_tof_obstacles_chunk() {\n\tout.id = in.id;\n}\n",
    START_UP: "echo stock\nif true\nthen\n\techo fork ${A} # new\nfi\necho a \\\n\tb\n",
}


def write(tree, files):
    for name, text in files.items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_text(text)


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    """PX4, then a commit with the filter, then work that is not yet committed."""
    messages = (assets.PACKAGE / "firmware" / "messages.xml").read_text()
    tree = make_buildable(tmp_path_factory.mktemp("fork") / "px4", messages)
    write(tree, STOCK)
    git(tree, "checkout", "--orphan", "fork")
    git(tree, "add", ".")
    git(tree, "rm", "--cached", HEADER)
    git(tree, "commit", "-m", "PX4")
    git(tree, "add", HEADER)
    git(tree, "commit", "-m", "the filter")
    write(tree, FORK)
    return tree


@pytest.fixture(scope="module")
def staged(tree):
    return stage(Origin(tree, is_named=True), None, BuildSettings(), print)


@pytest.fixture(scope="module")
def mutated(tree, staged):
    changes = changes_of_the_fork(tree, HEADER, may_be_mutated)
    return with_mutants(staged, (), changes, {"CBF_ENABLED": 1, "CBF_KAPPA": 70.0})


def test_every_part_that_the_fork_changed_has_mutants_and_px4s_own_lines_have_none(mutated):
    found = {(mutant.part, mutant.change) for mutant in mutated[1]}
    assert found >= {
        ("filter", "`v > 100` is negated"),
        ("receiver", "`in.id` is a little off"),
        ("parameters", "`loop.set(_param_k.get());` is run only once"),
        ("controller", "`loop.steps = loop.steps;` is left out"),
        ("controller", "`_cbf.filter(a, v);` is left out"),
        ("start-up", "`int steps{10};` is doubled"),
        ("start-up", "the script ends by setting CBF_ENABLED to 0"),
    }
    assert not [change for _, change in found if "loop.p" in change or "stock" in change]


def test_with_no_history_the_code_that_names_the_filter_is_mutated(tree, staged, tmp_path):
    git(tmp_path, "clone", "--depth=1", tree.as_uri(), "shallow")
    assert changes_of_the_fork(tmp_path / "shallow", HEADER, may_be_mutated) is None
    files = {mutant.file for mutant in with_mutants(staged)[1]}
    assert {RECEIVER, f"{MODULE}/MulticopterPositionControl.cpp"} <= files
    assert GAINS not in files
    with pytest.raises(InputError, match="has no commit --nope"):
        changes_of_the_fork(tree, HEADER, may_be_mutated, "--nope")


def outputs(mutants, command, folder, monkeypatch):
    """By change, and with none under "". Each must have marked that it changes a value."""
    found = {}
    for mutant in (Mutant(0, "", 0, ""), *mutants):
        monkeypatch.setenv(marks.MUTANT_VARIABLE, mutant.switch)
        marks.prepare(folder)
        found[mutant.change] = subprocess.check_output(command, cwd=folder, text=True)
        slots = (folder / marks.MAPPED_FILE).read_bytes()[::2]
        assert mutant.number or all(slots[other.number] for other in mutants)
    return found


def test_a_mutant_of_the_code_acts_only_when_it_is_named(mutated, tmp_path, monkeypatch):
    copy, mutants = mutated
    names = [GAINS, *(f"src/include/cbfgate/{name}.hpp" for name in ("probes", "mutants"))]
    write(tmp_path, {name: copy.read(name).decode() for name in names})
    subprocess.run(["g++", "-std=c++14", "-Isrc/include", GAINS], cwd=tmp_path, check=True)
    wanted = {
        "": "3 10",
        "`loop.set(_param_k.get());` is left out": "4 10",
        "`loop.set(_param_k.get());` is run only once": "2 10",
        "`_param_k.get()` is a little off": "3.3 10",
        "`loop.steps` is a little off": "3 12",
        "`int steps{10};` is doubled": "3 20",
    }
    chosen = [mutant for mutant in mutants if mutant.change in wanted]
    assert outputs(chosen, ["./a.out"], tmp_path, monkeypatch) == wanted


def test_a_mutant_of_a_script_acts_only_when_it_is_named(mutated, tmp_path, monkeypatch):
    copy, mutants = mutated
    (tmp_path / "rcS").write_bytes(b'set -e; param() { echo "$@"; }\n' + copy.read(START_UP))
    chosen = [mutant for mutant in mutants if mutant.file == START_UP]
    healthy = "stock\nfork\na b\n"
    assert outputs(chosen, ["sh", "rcS"], tmp_path, monkeypatch) == {
        "": healthy,
        "`echo fork ${A} # new` is left out": "stock\na b\n",
        "the script ends by setting CBF_ENABLED to 0": f"{healthy}set CBF_ENABLED 0\n",
        "the script ends by setting CBF_KAPPA to 77": f"{healthy}set CBF_KAPPA 77\n",
    }


@pytest.mark.parametrize(
    ("verdicts", "caught_by", "doubted_by"),
    [
        (("inconclusive", "pass", "fail"), "f::2 is fail: ", ""),
        (("known", "fail", "pass"), "f::1 is fail: ", ""),
        (("pass", "inconclusive", "known"), "", "f::1"),
        (("known", "pass", "pass"), "", ""),
    ],
)
def test_only_a_flight_that_turns_the_run_red_is_a_catch(
    tmp_path, monkeypatch, verdicts, caught_by, doubted_by
):
    def until_the_first_miss(arguments, *_):
        flights, is_cut_short = [], False
        for index in (int(word[-1]) for word in arguments[:-1]):
            verdict = "inconclusive" if is_cut_short else verdicts[index]
            known = {"verdict": "fail", "known_failure": "a hazard"} if verdict == "known" else {}
            flights.append(FlightResult(name=f"f::{index}", **{"verdict": verdict} | known))
            is_cut_short = flights[-1].counts_as != "pass"
        return RunVerdict.unflown(Options(), None).model_copy(update={"flights": flights})

    monkeypatch.setattr(mutation, "run_apart", until_the_first_miss)
    fate = mutation._fate(Mutant(16, "", 1, ""), ["f::0", "f::1", "f::2"], [], tmp_path, None)
    assert (fate.caught_by, fate.doubted_by) == (caught_by, doubted_by)
    assert mutation.tally([fate]) == (bool(caught_by), 1)


@pytest.mark.parametrize(
    ("checksums", "ending"),
    [
        ({"f::0": "a", "f::1": "b"}, "failed; every record is exactly as without it)"),
        ({"f::0": "a", "f::1": "c"}, "failed; it changes the record of f::1)"),
        ({"f::0": "a"}, "(no flight failed)"),  # the other flight does not repeat
    ],
)
def test_a_survivor_says_whether_it_changes_a_record(tmp_path, monkeypatch, checksums, ending):
    flights = [FlightResult(name=f"f::{index}", verdict="pass") for index in range(2)]
    prints = {k: Fingerprint(sha256=v, airborne_s=None, marks={}) for k, v in checksums.items()}
    flown = {"flights": flights, "fingerprints": prints}
    run = RunVerdict.unflown(Options(), None).model_copy(update=flown)
    monkeypatch.setattr(mutation, "run_apart", lambda *_: run)
    healthy = {"f::0": "a", "f::1": "b"}
    fate = mutation._fate(Mutant(16, "", 1, ""), list(healthy), [], tmp_path, None, healthy)
    assert str(fate).endswith(ending)
    assert mutation.tally([fate]) == (0, 1)


def test_a_sample_gives_each_part_its_share():
    parts = ["filter"] * 70 + ["receiver"] * 20 + ["start-up"] * 10
    mutants = [Mutant(number, "", 1, "", part=part) for number, part in enumerate(parts)]
    samples = [mutation._sample(mutants, 10, random.Random(seed)) for seed in range(200)]
    for sample in samples:
        assert Counter(m.part for m in set(sample)) == {"filter": 7, "receiver": 2, "start-up": 1}
    assert {mutant for sample in samples for mutant in sample} == set(mutants)

"""The sanitizer build: how it is built and found, and what is made of its findings."""

import json
import subprocess
from contextlib import ExitStack, suppress
from dataclasses import replace

import pytest
from test_px4_rig import broken_build

from cbfgate import _native
from cbfgate.base import assets, cache
from cbfgate.base.errors import FirmwareError, InputError
from cbfgate.config.options import Options
from cbfgate.config.settings import BuildSettings
from cbfgate.firmware import sanitizers
from cbfgate.firmware.build import TWIN_KEY, Build, twin_of
from cbfgate.firmware.origin import Origin
from cbfgate.firmware.source import describe_build
from cbfgate.firmware.staging import Staged, stage
from cbfgate.firmware.toolchain import Toolchain
from cbfgate.firmware.twins import compile_for_the_gate
from cbfgate.flight.plan import make_plan
from cbfgate.rigs.px4 import scheduled
from cbfgate.rigs.px4.memory_errors import errors_in, memory_errors
from cbfgate.rigs.px4.process import why_unscheduled
from cbfgate.rigs.simulation import body_at_rest
from support import ROOT
from trap_tree import make_trap_tree

ARRAY = "src/include/containers/Array.hpp"
FAULTS = """#include <containers/Array.hpp>
static void misbehave(char order, int four) {
  static Array<float, 4> store;
  static volatile int sink;
  char own[4] = {}, *volatile place = own, *volatile block = new char[4];
  if (order == 'a') store[four] = 1;
  if (order == 'l') place[four] = 1;
  if (order == 'h') block[four] = 1;
  if (order == '<') sink = 1 << 8 * four;
  if (order == '+') sink = 2147483644 + four;
  if (order == '0') *(volatile int *)long(four) = 1;
}
"""


@pytest.fixture(scope="module")
def tools():
    if not Toolchain.named("compiler").is_installed:
        pytest.skip("needs PX4's build tools: run `cbfgate toolchain compiler`")
    return Toolchain.named("compiler").prefix / "bin"


@pytest.fixture(scope="module")
def toy_twin(tools, tmp_path_factory):
    """The toy autopilot, whose reader commits the fault that it is sent."""
    folder = tmp_path_factory.mktemp("toy")
    toy = (ROOT / "tests" / "toy_autopilot.cpp").read_text()
    toy = toy.replace("    for (volatile bool", "    misbehave(order, 4);\n    for (volatile bool")
    header = b"template <class T, int N> struct Array {\n"
    header += b"  T &operator[](int n) { return _items[n]; }\n  T _items[N];\n  int size;\n};\n"
    files = {ARRAY: header, "src/toy.cpp": (FAULTS + toy).encode()}
    for name, content in sanitizers.with_exact_bounds(Staged(files)).items():
        (folder / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "source" / name).write_bytes(content)
    build = broken_build(folder / "build")
    (build / "firmware.json").write_text(json.dumps({TWIN_KEY: ""}))
    flags = f"{sanitizers.COMPILER_FLAGS} {sanitizers.LINKER_FLAGS} -static-libstdc++".split()
    flags += ["-w", "-std=c++17", "-pthread", "-I../source/src/include", "-o", "bin/px4"]
    subprocess.run([tools / "g++", "../source/src/toy.cpp", *flags], cwd=build, check=True)
    return build


@pytest.mark.parametrize(
    ("order", "kind", "line"),
    [
        (b"w", "", 0),
        (b"a", "out-of-bounds-index", 6),
        (b"l", "stack-buffer-overflow", 7),
        (b"h", "heap-buffer-overflow", 8),
        (b"<", "invalid-shift-exponent", 9),
        (b"+", "signed-integer-overflow", 10),
        (b"0", "SEGV", 11),
    ],
)
def test_under_the_scheduler_a_fault_is_named_with_its_line(toy_twin, tmp_path, order, kind, line):
    setup = make_plan(Options(), "flight", tmp_path, "empty").setup
    setup, said = replace(setup, options=Options(px4=toy_twin)), ""
    assert not why_unscheduled(toy_twin / "bin/px4")
    with suppress(FirmwareError), ExitStack() as cleanup:
        px4, sensors = scheduled._ScheduledPx4(setup, cleanup), _native.Sensors(0)
        for step in range(1, 8):
            px4.turns.exchange(order * (step == 7))
            px4.turns.step(sensors, body_at_rest(setup), 4000 * step)
            if px4.turns.time_us != 4000 * step:
                px4.await_rest()
            said += "".join(chr(letter) for letter, _ in px4.turns.exchange(b""))
    found = [error.partition(": ")[0] for error in memory_errors(tmp_path)]
    assert found == [f"{kind} in misbehave at src/toy.cpp:{line}"] * bool(kind)
    assert said.startswith("ctcbt" + "HrL" * (not kind))


def test_a_twin_is_built_once_and_belongs_to_its_build(tools, tmp_path, monkeypatch):
    tree = make_trap_tree(tmp_path / "px4", (assets.PACKAGE / "firmware/messages.xml").read_text())
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / "toolchains").symlink_to(cache.root() / "toolchains")
    monkeypatch.setenv("CBFGATE_CACHE", str(tmp_path / "cache"))
    staged, shown = stage(Origin(tree, is_named=True), None, BuildSettings(), print), []
    plain = compile_for_the_gate(staged, "tree", print, sanitized=False)
    before = describe_build(Build.at(plain))
    assert twin_of(plain) is None

    assert compile_for_the_gate(staged, "tree", print) == plain
    twin = twin_of(plain)
    assert describe_build(Build.at(plain)) == before
    assert "source_sha256" not in describe_build(Build.at(twin))
    assert b"AddressSanitizer" in (twin / "bin/px4").read_bytes()
    assert (compile_for_the_gate(staged, "tree", shown.append), shown) == (plain, [])
    with pytest.raises(InputError, match="is a sanitizer build"):
        twin_of(twin)

    (plain / "bin/px4").write_bytes(b"another build")
    with pytest.raises(InputError, match="was not built with"):
        twin_of(plain)


def report(kind, *frames):
    stack = [f"    #{n} 0x4a in {frame}\n" for n, frame in enumerate(frames)]
    summary = f"\nSUMMARY: UndefinedBehaviorSanitizer: {kind} x.cpp:1:1 in \n"
    return "".join(["../source/src/x.cpp:1:1: runtime error: why\n", *stack, summary])


def test_a_finding_in_a_file_without_debug_data_is_not_blamed_on_its_caller():
    log = (
        "../source/src/modules/mine/Mine.cpp:8:5: runtime error: shift exponent 40 is too large\n"
        "    #0 0x55f068 in Mine::step(int) (/build/bin/px4+0x55f068)\n"
        "    #1 0x118fa1 in entry_adapter ../source/platforms/posix/tasks.cpp:98\n"
    )
    assert " in Mine::step at src/modules/mine/Mine.cpp:8" in errors_in(log)[0]


def test_only_what_is_listed_for_stock_px4_is_let_go():
    stock = "param_get ../source/src/lib/parameters/parameters.cpp:312"
    other = "param_set(int) ../source/src/lib/parameters/parameters.cpp:400"
    assert errors_in(report("misaligned-pointer-use", stock)) == []
    assert len(errors_in(report("out-of-bounds-index", stock))) == 1
    for module, count in (("commander/checks", 0), ("mc_pos_control", 1)):
        place = f"update ../source/src/modules/{module}/any.cpp:7"
        assert len(errors_in(report("float-cast-overflow", place))) == count
    assert len(errors_in(report("misaligned-pointer-use", other))) == 1


@pytest.mark.parametrize(
    ("function", "name"),
    [
        ("A::f(matrix::Vector3<float>&, int (*)(int)) const", "A::f"),
        ("float* ns::B<float, 3ul>::g<int>(unsigned long)", "ns::B::g"),
        ("(anonymous namespace)::h(int) [clone .part.0]", "h"),
        ("C::operator()(int) const", "C::operator"),
        ("C::operator<(C const&)", "C::operator"),
    ],
)
def test_a_finding_is_known_by_its_kind_and_the_function_that_called_the_helper(function, name):
    helper = "matrix::Matrix<float, 3ul, 1ul>::operator()(int) ../source/src/lib/matrix/M.hpp:9"
    log = "".join(
        report("shift", helper, f"{function} /c/work/1/source/src/a.cpp:{line}") for line in (7, 8)
    )
    assert errors_in(log) == [f"shift in {name} at src/a.cpp:7: why"]


def test_a_report_that_was_cut_short_counts_and_ends_the_list_if_memory_was_hit():
    log = "../source/src/x.cpp:5:1: runtime error: why\n"
    log += "==7==ERROR: AddressSanitizer: heap-use-after-free on address 0x60 at pc 0x4a\n"
    assert errors_in(log + report("shift", "f() ../source/src/a.cpp:1")) == [
        "undefined-behavior in an unknown function at src/x.cpp:5: why",
        "heap-use-after-free in an unknown function at an unknown file:0",
    ]

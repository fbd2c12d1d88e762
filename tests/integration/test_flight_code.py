"""The filter as flight code: under the sanitizers, and for a Cortex-M7."""

import re
import shutil
import subprocess
import sys

import pytest

from cbfgate.base import assets
from cbfgate.config.options import Options
from support import ROOT, fly, into_the_wall

CORE = assets.PATCH / "core"
needs_cross_compiler = pytest.mark.skipif(
    not shutil.which("arm-none-eabi-g++"), reason="needs gcc-arm-none-eabi"
)


@pytest.fixture(scope="module")
def hardened_run(tmp_path_factory):
    run = tmp_path_factory.mktemp("run")
    fly(run / "flights" / "wall", into_the_wall, options=Options(filter="hardened"))
    return run


def test_random_streams_under_the_sanitizers(tmp_path):
    sources = [*CORE.glob("*.cpp"), assets.PATCH / "test" / "random_streams.cpp"]
    flags = ["-std=c++14", "-O1", "-g", "-fno-exceptions", "-fno-sanitize-recover=all"]
    flags += ["-fsanitize=address,undefined,float-cast-overflow,bounds", f"-I{CORE}"]
    subprocess.run(["c++", *flags, *sources, "-o", tmp_path / "streams"], check=True)
    done = subprocess.run(
        [tmp_path / "streams", "150"],
        capture_output=True,
        text=True,
        env={"ASAN_OPTIONS": "detect_leaks=0"},  # it needs ptrace, and the filter has no heap
    )
    assert (done.returncode, done.stdout) == (0, "150 streams\n"), done.stderr


@needs_cross_compiler
@pytest.mark.parametrize(
    ("statement", "complaint"),
    [
        ("", "PASS board.*answers: the same as in simulation"),
        ("static float *volatile kept; kept = new float[3]; (void)kept;", "links an allocator"),
        ("static void *volatile p; p = __builtin_malloc(4); (void)p;", "links an allocator"),
        ("volatile char b[int(_parameters.kappa)]; b[0] = 1; (void)b;", "variable size"),
        (
            "volatile char b[1800]; b[0] = 1; (void)b;",
            r"fail stack.*overflow.*control_step.* 1,\d+  cbf::SafetyFilter::follow.*interrupt",
        ),
        (
            "static int n; for (volatile int i = 0; n == 20 && i < 333333; ++i) {} ++n;",
            r"fail time: up to 2,.*even by the low estimate.*in cbf::SafetyFilter::follow",
        ),
        (
            "if (_debug.h < 1.f) { _output_ned[0] -= 0.02f; }",
            "fail answers: they differ by 0.0[123]",
        ),
        ("_debug.h += 0.1f;", "fail answers: the board's h is not the simulation's"),
        ("*static_cast<volatile int *>(nullptr) = 1;", "fail the controller crashed.*follow"),
        ("for (volatile int i = 0; !i;) {}", "fail the controller did not return.*follow"),
    ],
)
def test_the_cortex_m7_check_finds_what_a_board_cannot_bear(
    tmp_path, hardened_run, statement, complaint
):
    source = shutil.copytree(CORE, tmp_path / "core") / "safety_filter.cpp"
    anchor = "_debug.input_frd ="
    source.write_text(source.read_text().replace(anchor, statement + anchor))
    flights = [hardened_run] * ("answers" in complaint)
    done = subprocess.run(
        [sys.executable, ROOT / "ci" / "cortex_m7.py", source.parent, *flights],
        capture_output=True,
        text=True,
    )
    assert re.search(complaint, done.stderr + done.stdout, re.S), done.stderr + done.stdout
    assert done.returncode == bool(statement)


@pytest.mark.parametrize(
    ("in_call", "after_call", "leaks"),
    [
        ("kept = new float[4];", "", True),
        ("if (call % 90 == 0) { kept = malloc(8); }", "", True),
        ("kept = realloc(kept, 64 * call + 1);", "", True),
        ("free(kept); kept = calloc(1 + call % 300, 8);", "", False),
        ("if (call < 300) { kept = malloc(100); }", "", False),  # a store that fills
        ("kept = malloc(100);", "free(kept);", False),
        ("", "kept = malloc(100);", False),  # not the filter's
    ],
)
def test_a_leak_is_told_from_other_uses_of_the_heap(tmp_path, in_call, after_call, leaks):
    (tmp_path / "main.cpp").write_text(
        f"""#include "heap_watch.hpp"
        void *volatile kept;
        int main() {{
          cbf::HeapWatch watch;
          for (int call = 0; call < 3000; ++call) {{
            watch.begin_call(); {in_call}
            if (watch.end_call(1) != 1) {{ return 7; }}
            {after_call}
          }}
        }}"""
    )
    flags = ["-O2", "-Wall", "-Wextra", "-Wshadow", "-Werror", f"-I{assets.PATCH / 'px4'}"]
    subprocess.run(["c++", *flags, "main.cpp", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 7 * leaks

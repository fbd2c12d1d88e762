"""The filter as flight code: under the sanitizers, and for a Cortex-M7."""

import shutil
import subprocess
import sys

import pytest

from cbfgate.base import assets
from support import ROOT

CORE = assets.PATCH / "core"
needs_cross_compiler = pytest.mark.skipif(
    not shutil.which("arm-none-eabi-g++"), reason="needs gcc-arm-none-eabi"
)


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
        ("", None),
        ("static float *volatile kept; kept = new float[3]; (void)kept;", "links an allocator"),
        ("static void *volatile p; p = __builtin_malloc(4); (void)p;", "links an allocator"),
        ("volatile char b[int(parameters.kappa)]; b[0] = 1; (void)b;", "variable size"),
    ],
)
def test_the_cortex_m7_check_finds_what_a_board_cannot_bear(tmp_path, statement, complaint):
    source = shutil.copytree(CORE, tmp_path / "core") / "safety_filter.cpp"
    anchor = "_parameters = parameters;"
    source.write_text(source.read_text().replace(anchor, anchor + statement))
    done = subprocess.run(
        [sys.executable, ROOT / "ci" / "cortex_m7.py", source.parent],
        capture_output=True,
        text=True,
    )
    assert done.returncode == bool(complaint), done.stderr
    assert (complaint or "no allocator") in done.stderr + done.stdout

"""The board check on a whole firmware, from MAVLink bytes on. The firmware is toy_board.cpp."""

import re
import shutil
import subprocess

import pytest

from cbfgate.base.errors import InputError
from cbfgate.board._log import logged_heap
from cbfgate.board.elf import Elf
from cbfgate.board.px4 import PositionController
from cbfgate.board.trial import measure
from cbfgate.config.settings import Limits
from cbfgate.firmware import cross
from cbfgate.verdict.board import BoardResult, describe_board, merged
from logs import info, write_log
from support import ROOT

COMPILER = shutil.which("arm-none-eabi-g++")
pytestmark = pytest.mark.skipif(not COMPILER, reason="needs gcc-arm-none-eabi")
LAYOUT = """SECTIONS {
  .text 0x08020000 : { *(.text*) *(.rodata*) *(.ARM.exidx*) }
  .bss 0x20000000 : { *(.data*) *(.bss*) . = ALIGN(8); _ebss = .; }
}"""


@pytest.fixture
def judged(tmp_path):
    def build_and_judge(*defines):
        (folder := tmp_path / "mc_pos_control").mkdir(exist_ok=True)
        source = shutil.copy(ROOT / "tests" / "toy_board.cpp", folder)
        (folder / "layout.ld").write_text(LAYOUT)
        flags = ["-mcpu=cortex-m4", "-std=c++17", "-g", "-fno-exceptions", "-fno-rtti"]
        flags += ["-nostdlib", "-Tlayout.ld", *(f"-D{define}" for define in defines)]
        # As a C program, since Debian packs the C++ library apart.
        subprocess.run(["arm-none-eabi-gcc", *flags, source, "-lc"], cwd=folder, check=True)
        elf = Elf(folder / "a.out")
        controller = PositionController(elf, "cortex-m4")
        figures = measure(controller, {}, [])
        return BoardResult(
            name="toy",
            elf_sha256=elf.sha256,
            clock_hz=168e6,
            queue=controller.queue,
            queue_stack_bytes=controller.queue_stack_bytes,
            compares_answers=False,
            figures=figures,
        ).judged(Limits())

    return build_and_judge


def failures(result):
    return [measure.label for measure in result.check.measures if measure.verdict != "pass"]


def test_a_sound_firmware_passes_on_the_heap_of_its_chip(judged):
    result = judged("AT_START=mm_malloc(g_mmheap, 140000)")
    assert failures(result) == []
    assert "pass chunks" in describe_board(result)
    assert 256 * 1024 - 4000 < result.figures.ram.heap_size_bytes < 256 * 1024
    assert 140_000 + 2240 < result.figures.ram.used_bytes < 143_000


def test_the_free_heap_is_taken_from_the_boards_log(judged, tmp_path):
    result, said = judged("AT_START=mm_malloc(g_mmheap, 28000)"), [(0, info("ver_hw", "TOY_V1"))]
    for used, is_same, is_enough in ((0.85, False, True), (0.9, False, False), (0.9, True, True)):
        topics = {"cpuload": ([1, 2, 3], {"ram_usage": [0.5, used, float("nan")]})}
        log = write_log(tmp_path / "board.ulg", None, {"A": 1}, topics=topics, messages=said)
        result.logged_heap = logged_heap(log, "toy-v1_small")
        result.logged_heap.is_of_this_firmware = is_same
        missed = failures(result.judged(Limits()))
        assert ["the board's log shows 2" in label for label in missed] == (
            [] if is_enough else [True]
        )
    with pytest.raises(InputError, match="of the board TOY_V1, and not of toy-v1x"):
        logged_heap(log, "toy-v1x")


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        ("IN_HANDLER=return", "chunks: .*none of 34 .*leaves out the handler"),
        ("CRC_EXTRA=11", "chunks: .*none of 34 .*another layout"),
        ("WITHOUT_MAVLINK", "chunks: the firmware has no MAVLink module"),
        ("IN_HANDLER=if (chunk.chunk_id > 4) return", "drops 10 of 34 .*chunk 5 of a frame of 200"),
        ("IN_HANDLER=chunk.points_z[19] = 0", "changes points_z from 0.3 to 0, in chunk 0"),
        ("IN_HANDLER=chunk.num_points_total &= 127", "changes num_points_total from 200 to 72"),
        ("IN_FILTER=return", "chunks: .*the same in front of a wall"),
        ("IN_HANDLER=*(volatile int *)8 = 1", "MAVLink receiver crashed .* in handle_chunk"),
        ("IN_HANDLER=char b[2400]; b[0] = 1", r"receiver: .*overflow.*receive\n *2,\d+  handle_c"),
        ("IN_HANDLER=mm_malloc(g_mmheap, 8)", "heap: .*it leaks"),
        ("IN_FILTER=usleep(100)", "the controller waited .* in usleep"),
        ("AT_START=mm_malloc(g_mmheap, 170000)", "heap size: 172,.* too much"),
        ("IN_FILTER=mm_free(g_mmheap, (char *)mm_malloc(g_mmheap, 170000))", "heap size: 172,"),
        ("AT_START=*(char *)mm_malloc(g_mmheap, 200000) = 1", "200,000 bytes finds no room"),
    ],
)
def test_a_fault_that_only_the_board_has_is_the_one_failure(judged, fault, complaint):
    result = judged(fault)
    (failure,) = failures(result)
    assert (result.verdict, bool(re.search(complaint, failure, re.S))) == ("fail", True), failure


def test_a_leak_that_fills_the_heap_is_called_a_leak(judged):
    no_room, leak = failures(judged("IN_FILTER=mm_malloc(g_mmheap, 4000)"))
    assert "4,000 bytes finds no room" in no_room
    assert "leaks 4,000.0 bytes a call" in leak


def test_the_threads_own_data_counts_towards_its_stack(judged):
    usual = judged()
    assert usual.figures.stack.chain[0] == ("NuttX's thread data", 24)
    spare = usual.queue_stack_bytes - usual.figures.stack.used_bytes
    full, over = (judged(f"THREAD_DATA={24 + spare + more}") for more in (0, 1))
    assert (full.verdict, over.verdict) == ("pass", "fail")
    assert "WARNING: with under 300 to spare" in describe_board(full)


def test_shards_and_stored_runs_keep_these_failures(judged):
    sound, deaf, large = map(
        judged, ("SOUND", "IN_HANDLER=return", "AT_START=mm_malloc(&heap, 17e4)")
    )
    whole = merged([sound, deaf, large], Limits())
    stored = BoardResult.model_validate_json(whole.model_dump_json()).judged(Limits())
    assert [label.partition(":")[0] for label in failures(stored)] == ["chunks", "heap size"]
    sound.figures.reception = sound.figures.ram = None
    assert "without the MAVLink receiver" in describe_board(sound.judged(Limits()))


def test_a_compiler_without_its_library_is_not_the_firmwares_fault(tmp_path, monkeypatch):
    wrapper = tmp_path / "arm-none-eabi-g++"
    wrapper.write_text(f'#!/bin/sh\nexec {COMPILER} "$@" -labsent\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    with pytest.raises(InputError, match=r"(?s)cannot find -l.*libstdc\+\+-arm-none-eabi-newlib"):
        cross.find_compiler()

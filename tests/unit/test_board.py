"""The board check's parts that need no cross compiler."""

import os
from pathlib import Path

import numpy as np
import pytest

import checkout
from cbfgate.base.errors import InputError
from cbfgate.board.cycles import block_cost
from cbfgate.board.elf import Elf, plain_name
from cbfgate.board.figures import Answers, Figures, Heap, Stack, Timing
from cbfgate.board.px4 import PositionController
from cbfgate.board.trial import measure
from cbfgate.checks.judge import judge
from cbfgate.conducting import accept
from cbfgate.config.parameters import PAPER_TUNING
from cbfgate.config.settings import Limits
from cbfgate.firmware.target import Target
from cbfgate.flashing.verify import caveats, objections
from cbfgate.gate.rejudge import rejudge
from cbfgate.verdict.board import BoardResult, describe_board, merged
from cbfgate.verdict.compare import compare
from cbfgate.verdict.run import RunVerdict
from support import cbfgate, spoiled, store_run, verdict_of

BOARDS = {
    "boards/acme/fc-1/default.px4board": (
        'CONFIG_BOARD_ARCHITECTURE="cortex-m7"\nCONFIG_DRIVERS_GPS=y\nCONFIG_DRIVERS_UAVCAN=y\n'
    ),
    "boards/acme/fc-1/small.px4board": "CONFIG_DRIVERS_UAVCAN=n\n",
    "boards/acme/fc-1/firmware.prototype": '{"image_maxsize": 1000}',
    "boards/acme/fc-1/nuttx-config/include/board.h": (
        "#define XTAL 24000000ul /* a crystal */\n#define STM32_SYSCLK_FREQUENCY (XTAL * 40)\n"
        "#define STM32_CPUCLK_FREQUENCY \\\n  (STM32_SYSCLK_FREQUENCY / 2)\n"
    ),
    "boards/acme/dsp/default.px4board": "CONFIG_PLATFORM_QURT=y\n",
}


def target(name):
    return Target.named(name, BOARDS, lambda path: BOARDS.get(path, "").encode())


def board(instructions=100_000, **figures):
    timing = Timing(instructions=instructions, low_cycles=1e5, high_cycles=3e5)
    sound = {
        "worst": timing,
        "probes": {"a wall": timing},
        "answers": {"a": Answers(calls=500, compared_calls=500)},
    }
    facts = {"name": "acme_fc-1", "clock_hz": 1e8, "queue_stack_bytes": 2240}
    return BoardResult(**facts, figures=Figures(**sound | figures)).judged(Limits())


def test_a_board_is_read_from_the_tree():
    full, small = target("acme_fc-1"), target("acme_fc-1_small")
    assert (small.processor, small.clock_hz, small.flash_bytes) == ("cortex-m7", 480e6, 1000)
    assert full.needs_submodule("src/drivers/uavcan/libuavcan")
    assert small.needs_submodule("src/drivers/gps/devices")
    assert not small.needs_submodule("src/drivers/uavcan/libuavcan")
    with pytest.raises(InputError, match="Did you mean acme_fc-1"):
        target("acme_fc1")


@pytest.mark.parametrize(
    ("symbol", "name"),
    [
        ("_ZN7qpOASES8QProblem7solveQPEPKd", "qpOASES::QProblem::solveQP"),
        ("_ZThn20_N4Loop3RunEv", "Loop::Run"),
        ("_ZN3cbf12_GLOBAL__N_15scaleERKNS_7ProblemE", "cbf::scale"),
        ("_ZN4LoopD2Ev", "Loop::~Loop"),
        ("_Z4work5Input", "work"),
        ("expf", "expf"),
    ],
)
def test_names_in_a_call_chain(symbol, name):
    assert plain_name(symbol) == name


def test_the_cost_of_a_block():
    # push {r4, lr}; sub sp, #16; vdiv.f32 s0, s0, s1; add sp, #16; pop {r4, pc}
    code = bytes.fromhex("10b5 84b0 80ee200a 04b0 10bd")
    m7, m4 = block_cost(code, "cortex-m7"), block_cost(code, "cortex-m4")
    assert (m7.instructions, m7.stack_bytes) == (5, 24)
    assert 14 < m7.low_cycles < m4.low_cycles <= m4.high_cycles


def test_only_the_low_estimate_fails_and_a_log_can_too():
    assert board().verdict == "pass"
    assert "WARNING: over the budget of 2.5 ms by the high estimate" in describe_board(board())
    assert board().judged(Limits(budget_s=0.0009)).verdict == "fail"
    logged = board(typical_instructions=50_000)
    for logged.logged_call_s, verdict in ((0.0012, "pass"), (0.0013, "fail")):
        assert logged.judged(Limits()).verdict == verdict


def test_shards_give_the_worst_of_each_figure():
    leaky = board(heap=Heap(leak_bytes_per_call=16), answers={})
    deep = board(stack=Stack(chain=[("filter", 2241)]))
    text = describe_board(merged([board(), leaky, deep], Limits()))
    assert all(part in text for part in ("fail stack", "fail heap", "pass answers"))
    assert board(answers={}).verdict == "inconclusive"
    assert merged([board(answers={}), board()], Limits()).verdict == "pass"
    assert merged([board(), BoardResult(name="unfinished")], Limits()).verdict == "inconclusive"


@pytest.mark.parametrize(("instructions", "verdict"), [(104_900, "pass"), (105_100, "fail")])
def test_more_instructions_are_a_regression(tmp_path, safe_record, instructions, verdict):
    baseline = accept.read(store_run(tmp_path / "before", safe_record, board=board()))
    run = RunVerdict.load(store_run(tmp_path / "now", safe_record, board=board(instructions)))
    assert compare(baseline, run).verdict == verdict


def test_a_failed_board_fails_the_run_and_verify(tmp_path, safe_record):
    run = store_run(tmp_path / "run", safe_record, board=board(stack=Stack(chain=[("f", 3000)])))
    assert verdict_of(run)["verdict"] == rejudge(run, None, False).verdict == "fail"
    for report in ("summary.md", "junit.xml", "report.html"):
        assert "3,000 of the 2,240 bytes" in (run / report).read_text()
    assert "an overflow" in "".join(objections(run, checkout.make_checkout(tmp_path / "px4"), {}))


def test_without_a_board_the_run_and_verify_say_so(tmp_path, safe_record):
    run = store_run(tmp_path, safe_record)
    assert "budget: the board was not judged" in (run / "summary.md").read_text()
    assert "the board was not judged" in caveats(RunVerdict.load(run))[-1]


def test_a_leak_in_simulation_fails_the_budget(safe_record):
    leaky = spoiled(safe_record, "debug", "duration_s", (2**31 + 9600) / 1e6, [-50])
    budget = judge(leaky).checks["budget"]
    assert (budget.verdict, budget.details["max_s"] < 1) == ("fail", True)
    assert "leaks" in budget.label
    assert "9,600 bytes" in budget.label


@pytest.mark.parametrize(
    ("flags", "code", "said"),
    [
        (["--board", "acme_dsp", "--elf", "px4/x.elf"], 0, "not judged: acme_dsp has a Hexagon"),
        (["--board", "acme_fc-1", "--elf", "px4/x.elf"], 2, "not a whole ELF"),
        (["--board", "acme_fc-2", "--elf", "px4/x.elf"], 2, "no board acme_fc-2"),
        (["--board", "acme_fc-1"], 2, "needs the firmware's source"),
        (["--elf", "px4/x.elf"], 2, "need --board"),
    ],
)
def test_boards_that_cannot_be_judged(tmp_path, flags, code, said):
    tree = checkout.make_checkout(tmp_path / "px4")
    for name, text in (BOARDS | {"x.elf": "{}"}).items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_text(text)
    done = cbfgate("fly", "--world", "wall", "--speed", "2", *flags, cwd=tmp_path)
    assert (done.returncode, said in done.stdout) == (code, True), done.stdout


@pytest.mark.skipif(not os.environ.get("CBFGATE_ELF"), reason="needs firmware: set CBFGATE_ELF")
def test_real_firmware_runs_and_counts_the_same_twice():
    elf = Elf(Path(os.environ["CBFGATE_ELF"]))
    first, second = (measure(PositionController(elf, "cortex-m7"), PAPER_TUNING, []) for _ in "12")
    assert (first, first.crash) == (second, "")
    assert (np.diff([timing.instructions for timing in first.probes.values()][:3]) > 0).all()
    assert "CBFSafetyFilter::filter" in dict(first.stack.chain)

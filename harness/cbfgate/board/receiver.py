"""PX4's MAVLink module, started from the ELF on a serial port whose bytes are ours.

`mavlink start` runs as on the aircraft, until it creates its receiver's thread. That thread then
runs whenever there are bytes, until it waits for more. The task that sends is left out.
"""

import struct

from cbfgate.base.arrays import Table
from cbfgate.base.errors import RigError
from cbfgate.board.figures import INTERRUPT_FRAME
from cbfgate.board.machine import RETURN_ZERO, THREAD_TOP, Crash, Service
from cbfgate.board.nuttx import NuttX
from cbfgate.link.messages import CHUNK_CRC_EXTRA, CHUNK_ID, POINTS_PER_CHUNK, Chunk, Codec

_PORT = "/dev/companion"
_COMMAND = ("mavlink", "start", "-d", _PORT, "-b", "921600", "-m", "onboard")
_SENDER = (1, 191)  # the system and component of a companion computer
_READ_AND_WRITE = 0o666
_TAKE_ALL = (0x4610, 0x4770)  # mov r0, r2; bx lr


class ReceiverCrash(Exception):
    """The receiver's thread faulted, or never came to wait for more bytes."""


class Receiver:
    def __init__(self, nuttx: NuttX) -> None:
        self._nuttx, self._machine = nuttx, nuttx.machine
        self.stack_bytes = 0
        self.deepest_chain: list[tuple[str, int]] = []  # of all chunks so far
        self._lowest_sp = THREAD_TOP
        self._is_running = False
        self._codec, self._unread, self._descriptor = Codec(*_SENDER), b"", -1
        self._task, self._thread = 0, (0, 0)  # its function; its function and argument
        self._driver = self._serial_driver()
        services: dict[str, Service] = {
            "poll": self._poll,
            "usleep": self._sleep,
            "px4_task_spawn_cmd": self._spawn,
            "pthread_create": self._create_thread,
        }
        for name, service in services.items():
            self._machine.serve(nuttx.function(name), service)

    def start(self) -> None:
        self._codec, self._unread, self._descriptor = Codec(*_SENDER), b"", -1
        self._task, self._thread, self._is_running = 0, (0, 0), True
        try:
            self._start_module()
            self._machine.start_thread(*self._thread)
            self._nuttx.require_heap()
        except Crash as crash:
            raise RigError(f"in the emulator, `mavlink start` {crash}") from None
        finally:
            self._is_running = False

    def receive(self, chunks: Table) -> None:
        if not len(chunks):
            return
        frames = (self._codec.pack_payload(CHUNK_ID, CHUNK_CRC_EXTRA, _payload(c)) for c in chunks)
        self._unread, self._is_running = b"".join(frame.data for frame in frames), True
        try:
            self._machine.resume_thread(1)  # from poll(): the port has bytes
        except Crash as crash:
            raise ReceiverCrash(str(crash)) from None
        finally:
            self._is_running = False
            self._nuttx.require_heap()
        self._note_stack(self._machine.blocks)

    def _start_module(self) -> None:
        nuttx, machine = self._nuttx, self._machine
        nuttx.call("register_driver", nuttx.text(_PORT), self._driver, _READ_AND_WRITE, 0)
        nuttx.call("mavlink_main", *nuttx.command_line(*_COMMAND))
        if self._task:
            nuttx.call_at(self._task, *nuttx.command_line("mavlink_main", *_COMMAND))
        ports = machine.arguments_of(nuttx.elf.find("tcgetattr"))
        stacks = machine.arguments_of(nuttx.elf.find("pthread_attr_setstacksize"))
        if not (self._thread[0] and ports and stacks):
            raise RigError("in the emulator, `mavlink start` starts no receiver on a serial port")
        self._descriptor, self.stack_bytes = ports[0][0], stacks[-1][1]
        nuttx.call("mavlink_main", *nuttx.command_line("mavlink", "boot_complete"))

    def _note_stack(self, blocks: Table) -> None:
        if (lowest_sp := int(blocks["sp"].min())) < self._lowest_sp:
            self._lowest_sp, meter = lowest_sp, self._nuttx.meter
            called = meter.deepest_chain(blocks)
            # The thread woke inside its loop, so the trace has no entry to that.
            loop = self._machine.elf.function_at(int(blocks["address"][0]))[2]
            loop_bytes = meter.stack_bytes(blocks) - sum(size for _, size in called)
            beneath = self._nuttx.thread_frames(self.stack_bytes)
            self.deepest_chain = [*beneath, (loop, loop_bytes), *called, INTERRUPT_FRAME]

    def _serial_driver(self) -> int:
        """Stores a serial driver, and returns its address. It is NuttX's `file_operations`: open,
        close, read, write, seek, ioctl, and unused others."""
        machine = self._machine
        read, write, control = (machine.store(bytes(8)) for _ in range(3))
        machine.serve(read, self._read)
        machine.replace([write], _TAKE_ALL)
        machine.replace([control], RETURN_ZERO)
        return machine.store(struct.pack("<6I24x", 0, 0, read | 1, write | 1, 0, control | 1))

    def _read(self, _file: int, buffer: int, size: int, *_: int) -> int:
        given, self._unread = self._unread[:size], self._unread[size:]
        self._machine.write(buffer, given)
        return len(given)

    def _poll(self, descriptors: int, _count: int, timeout_ms: int, *_: int) -> int | None:
        if self._is_running and self._machine.word(descriptors) == self._descriptor:
            return 1 if self._unread else None
        return self._sleep(timeout_ms * 1000)  # for a module that is not there to answer

    def _sleep(self, duration_us: int, *_: int) -> int:
        self._require_running()
        self._nuttx.time_us += duration_us
        return 0

    def _spawn(self, *arguments: int) -> int:
        self._require_running()
        self._task = arguments[4]
        return 1  # its process id

    def _create_thread(
        self, _id: int, _options: int, function: int, argument: int, *_: int
    ) -> None:
        self._require_running()
        self._thread = function, argument

    def _require_running(self) -> None:
        """Raises Crash unless MAVLink's code is running. The controller must neither wait nor start
        a thread, since a work item that waits holds up every other one in its queue."""
        if not self._is_running:
            raise self._machine.crash("waited or started a thread")


def _payload(chunk: Table) -> bytes:
    total = int(chunk["total"])
    chunk_count = min(max(1, -(-total // POINTS_PER_CHUNK)), 255)  # the record does not hold it
    index, count = int(chunk["index"]), int(chunk["count"])
    return Chunk(index, chunk_count, count, total, chunk["points_frd_m"]).payload()

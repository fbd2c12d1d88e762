"""What was measured in the emulator. It is stored, so that other limits can judge it again."""

from pydantic import BaseModel

# NuttX saves all 53 registers on the stack of the thread that is interrupted, and aligns them.
INTERRUPT_FRAME = ("an interrupt's frame", 216)
# NuttX keeps errno and the like at the far end of each stack. This is PX4's usual size of them.
THREAD_DATA = ("NuttX's thread data", 24)


class Timing(BaseModel):
    """The cost of a call. Each figure is the highest among the calls that were measured."""

    instructions: int = 0
    low_cycles: float = 0
    high_cycles: float = 0
    where: str = ""
    busiest: str = ""  # the function with the most instructions of its own


class Stack(BaseModel):
    chain: list[tuple[str, int]] = []  # with the bytes of each frame, outermost first
    where: str = ""

    @property
    def used_bytes(self) -> int:
        return sum(size for _, size in self.chain)


class Heap(BaseModel):
    allocations: int = 0  # in one call
    peak_bytes: int = 0  # of what the filter allocates in its calls
    leak_bytes_per_call: float = 0
    where: str = ""


class Ram(BaseModel):
    heap_size_bytes: int  # the board's RAM, less the firmware's static data
    used_bytes: int = 0  # the most at once, by all that runs in the emulator
    where: str = ""
    refused_bytes: int = 0  # of an allocation that failed
    # Of used_bytes: what was in use before the position controller's module started, and after.
    before_module_bytes: int = 0
    at_start_bytes: int = 0


class LoggedHeap(BaseModel):
    used_share: float  # the most, in a log from the board
    commit: str
    is_of_this_firmware: bool = False


class Reception(BaseModel):
    """What was measured of the MAVLink receiver."""

    fault: str = ""  # why points do not reach the filter as they were sent
    stack: Stack = Stack()
    stack_size_bytes: int = 0


class AnswerDifference(BaseModel):
    """The largest difference from the flight's output that held for some calls in a row."""

    size_m_s2: float = 0
    where: str = ""


class Answers(BaseModel):
    calls: int = 0
    other_h_calls: int = 0
    compared_calls: int = 0  # with the same h and input as in the flight
    lasting: AnswerDifference = AnswerDifference()
    brief: AnswerDifference = AnswerDifference()


class Figures(BaseModel):
    calls: int = 0
    crash: str = ""
    stack: Stack = Stack()
    heap: Heap = Heap()
    ram: Ram | None = None  # these two need a whole firmware, and older runs lack them
    reception: Reception | None = None
    worst: Timing = Timing()
    probes: dict[str, Timing] = {}
    typical_instructions: int = 0  # the median in flight, with points
    answers: dict[str, Answers] = {}  # by flight

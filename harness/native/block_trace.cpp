// The emulator's hook for each block of instructions. board/machine.py hands it to Unicorn through
// ctypes, since a hook in Python would be a hundred times slower.
#include <cstdint>

namespace {

constexpr int kRegisters = 4;

struct Block {
  uint32_t address, size;
  uint32_t registers[kRegisters]; // as the block begins
};

struct Trace {
  int (*read_register)(void *engine, int id, void *value);
  int (*stop)(void *engine);
  Block *blocks;
  uint32_t capacity, count;
  int register_ids[kRegisters];
};

} // namespace

extern "C" __attribute__((visibility("default"))) void
cbfgate_trace_block(void *engine, uint64_t address, uint32_t size, void *user_data) {
  Trace &trace = *static_cast<Trace *>(user_data);
  if (trace.count == trace.capacity) {
    trace.stop(engine);
    return;
  }
  Block &block = trace.blocks[trace.count++];
  block.address = static_cast<uint32_t>(address);
  block.size = size;
  for (int i = 0; i < kRegisters; ++i) {
    trace.read_register(engine, trace.register_ids[i], &block.registers[i]);
  }
}

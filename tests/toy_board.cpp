// As little of NuttX and PX4 as the board check calls, under their names. A test plants a fault by
// defining one of the statements below. It is compiled without optimisation, so all are real calls.
#include <stdint.h>
#include <string.h>

#ifndef AT_START // of the controller
#define AT_START
#endif
#ifndef IN_HANDLER // `chunk` is about to be published
#define IN_HANDLER
#endif
#ifndef IN_FILTER
#define IN_FILTER
#endif
#ifndef THREAD_DATA
#define THREAD_DATA 20
#endif
#ifndef CRC_EXTRA
#define CRC_EXTRA 10
#endif

// NuttX, on a chip with 192 KiB of RAM in one place and 64 KiB in another.
struct Region {
  char *next, *end;
};
struct Heap {
  Region regions[2];
  int count, used;
};
struct Driver {
  void *open, *close;
  int (*read)(void *file, uint8_t *buffer, int size);
};
Heap heap, *g_mmheap;
const Driver *port;
volatile int unused;

extern "C" {
extern char _ebss[];
void mm_addregion(Heap *h, char *start, int size) { h->regions[h->count++] = {start, start + size}; }
void up_allocate_heap(char **start, int *size) {
  *start = _ebss;
  *size = reinterpret_cast<char *>(0x20030000) - _ebss;
}
__attribute__((optimize("O2"))) void arm_addregion() { // it ends in a tail call, as NuttX's does
  mm_addregion(g_mmheap, reinterpret_cast<char *>(0x10000000), 0x10000);
}
void *mm_malloc(Heap *h, int size) {
  for (Region &region : h->regions) {
    if (region.end - region.next >= size) {
      h->used += size;
      return (region.next += size) - size;
    }
  }
  return nullptr;
}
void mm_free(Heap *h, char *block) { // of the last block in the first region only
  h->used -= h->regions[0].next - block;
  h->regions[0].next = block;
}
void mm_mallinfo(Heap *h, int *info) { info[4] = h->used; }
void up_stack_frame(void *, int size) { unused = size; }
void nx_bringup() { unused = 0; }
void nx_start() {
  char *start;
  int size;
  up_allocate_heap(&start, &size);
  mm_addregion(g_mmheap = &heap, start, size);
  up_stack_frame(nullptr, THREAD_DATA);
  nx_bringup();
}
void register_driver(const char *, const Driver *driver) { port = driver; }
void tcgetattr(int descriptor) { unused = descriptor; }
void pthread_attr_setstacksize(void *, int size) { unused = size; }
int pthread_create(void *, void *, void (*)(void *), void *) { return unused; }
int poll(int *, int, int) { return unused; }
int usleep(int) { return unused; }
int px4_task_spawn_cmd(const char *, int, int, int, void (*)()) { return unused; }
uint64_t hrt_absolute_time() { return unused + unused; }
void uorb_start() {}
void param_init() {}
int param_find(const char *name) { return strcmp(name, "CBF_ENABLED") ? 0xffff : 0; }
int param_type() { return 1; }
void param_set_no_notification() {}
}

// uORB
struct orb_metadata {
  int size;
  struct Node *node;
};
struct Node {
  int size, generation;
  char data[256];
};
#define TOPIC(name, fields)                                                                        \
  struct name##_s {                                                                                \
    uint64_t timestamp;                                                                            \
    fields                                                                                         \
  } name;                                                                                          \
  Node name##_node;                                                                                \
  extern const orb_metadata __orb_##name{sizeof name, &name##_node};
#define POINTS float points_x[20], points_y[20], points_z[20];
#define COUNTS uint8_t chunk_id, num_chunks, num_points_chunk;
TOPIC(tof_obstacles_chunk, uint32_t num_points_total; POINTS COUNTS)
TOPIC(cbf_debug, float h; float input[3]; float output[3];)
TOPIC(trajectory_setpoint, )
TOPIC(vehicle_attitude, )
TOPIC(vehicle_control_mode, )
TOPIC(vehicle_land_detected, )
TOPIC(vehicle_local_position, )

extern "C" Node *orb_advertise(const orb_metadata *topic) { return topic->node; }
namespace uORB::Manager {
void orb_publish(const orb_metadata *topic, Node *node, const void *data) {
  memcpy(node->data, data, node->size = topic->size);
  ++node->generation;
}
bool orb_data_copy(Node *node, void *data, int &generation, bool only_if_new) {
  if (only_if_new && generation == node->generation) {
    return false;
  }
  memcpy(data, node->data, node->size);
  generation = node->generation;
  return true;
}
} // namespace uORB::Manager

// MAVLink. The parser's state lies on the thread's stack, where it must outlast each wait.
void handle_chunk(const uint8_t *payload, int size) {
  tof_obstacles_chunk_s chunk{};
  memcpy(&chunk.num_points_total, payload, size);
  IN_HANDLER;
  uORB::Manager::orb_publish(&__orb_tof_obstacles_chunk, &tof_obstacles_chunk_node, &chunk);
}

bool has_crc(uint8_t *frame, int size) {
  uint16_t crc = 0xffff;
  for (int i = 1; i <= size - 2; ++i) {
    uint8_t low = crc ^ (i < size - 2 ? frame[i] : CRC_EXTRA);
    low ^= low << 4;
    crc = crc >> 8 ^ low << 8 ^ low << 3 ^ low >> 4;
  }
  return crc == (frame[size - 2] | frame[size - 1] << 8);
}

void receive(void *) {
  uint8_t frame[280];
  for (int descriptor = 3, size = 0, chunks = 0; poll(&descriptor, 1, 10);) {
    const int whole = size < 2 ? 2 : frame[1] + 12;
    size += port->read(nullptr, frame + size, whole - size);
    if (size > 2 && size == whole) {
      if (frame[0] == 0xfd && (frame[7] | frame[8] << 8) == 42501 && has_crc(frame, size)) {
        handle_chunk(frame + 10, frame[1]);
        unused = ++chunks;
      }
      size = 0;
    }
  }
}

void mavlink_task() {
  int dataman = 0;
  for (const uint64_t start = hrt_absolute_time(); hrt_absolute_time() < start + 1000000;) {
    poll(&dataman, 1, 100);
  }
  tcgetattr(3);
  pthread_attr_setstacksize(nullptr, 3000);
  pthread_create(nullptr, nullptr, receive, nullptr);
}

#ifndef WITHOUT_MAVLINK
extern "C" void mavlink_main(int, char **words) {
  if (!strcmp(words[1], "start")) {
    px4_task_spawn_cmd("mavlink", 0, 0, 0, mavlink_task);
  }
}
#endif

// The controller
namespace px4 {
struct wq_config_t {
  const char *name;
  uint16_t stack;
};
int WorkQueueFindOrCreate(const wq_config_t &) { return unused; }
struct WorkItem {
  WorkItem(const char *, const wq_config_t &queue);
  virtual void Run() = 0;
};
WorkItem::WorkItem(const char *, const wq_config_t &queue) { WorkQueueFindOrCreate(queue); }
} // namespace px4

struct CBFSafetyFilter {
  int generation = 0;
  void filter();
};

void CBFSafetyFilter::filter() {
  IN_FILTER;
  if (uORB::Manager::orb_data_copy(&tof_obstacles_chunk_node, &tof_obstacles_chunk, generation, 1)) {
    cbf_debug.h = tof_obstacles_chunk.points_x[0];
  }
}

struct Module {
  virtual void stop() {}
};
const px4::wq_config_t queue{"wq:toy", 2240};
struct MulticopterPositionControl : Module, px4::WorkItem {
  MulticopterPositionControl() : WorkItem("TOY_BOARD", queue) {}
  static void *operator new(size_t size) { return mm_malloc(g_mmheap, size); }
  void Run() override;
  CBFSafetyFilter _filter;
};

void MulticopterPositionControl::Run() {
  _filter.filter();
  uORB::Manager::orb_publish(&__orb_cbf_debug, &cbf_debug_node, &cbf_debug);
}

extern "C" void mc_pos_control_main() {
  new MulticopterPositionControl;
  AT_START;
}
extern "C" void __cxa_pure_virtual() {}

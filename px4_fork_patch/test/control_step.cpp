// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// The least program that uses all of the filter. ci/cortex_m7.py links it and runs it emulated.
#include "safety_filter.hpp"

using namespace cbf;

// ci/emulated_core.py lays these out too.
struct Input {
  uint64_t time_us;
  Vec3 position_ned, velocity_ned;
  float attitude[4];
  Vec3 nominal_ned;
  int32_t chunk_count;
  Chunk chunks[16];
};

struct Output {
  float h;
  Vec3 input_frd, output_frd;
};

inline void *operator new(decltype(sizeof(0)), SafetyFilter *place) { return place; }

// As in the PX4 wrapper, the state is not on the stack.
static CBF_OWN_FRAME const VehicleState &read_state(const Input &in) {
  static VehicleState state{0, {}, {}, false, {}};
  const float *q = in.attitude;
  state = {in.time_us, Rot3::from_quaternion(q[0], q[1], q[2], q[3]), in.velocity_ned, false,
           in.position_ned};
  return state;
}

extern "C" {

alignas(SafetyFilter) char filter_storage[sizeof(SafetyFilter)];

// `p` holds the parameters in the order of their declaration.
void start(SafetyFilter *filter, const float *p) {
  new (filter) SafetyFilter;
  filter->configure({p[0] > 0.f, p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8], p[9],
                     {{p[10], p[11], p[12]}}, p[13], p[14], p[15], p[16], p[17], p[18] > 0.f,
                     p[19], p[20], p[21], p[22], p[23] > 0.f});
}

void control_step(SafetyFilter &filter, const Input &in, Output &out) {
  filter.observe(read_state(in));
  for (int i = 0; i < in.chunk_count; ++i) {
    filter.add(in.chunks[i]);
  }
  filter.filter(in.nominal_ned);
  out = {filter.debug().h, filter.debug().input_frd, filter.debug().output_frd};
}
}

// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// Obstacle points in blocks of four, so that a desktop or VOXL core works on four at once.
// A Cortex-M cannot, and would keep the lanes on its stack, so there a block is one point.
#pragma once

#include <stdint.h>

#include "geometry.hpp"

namespace cbf {

#if defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M'

constexpr int kLanes = 1;
typedef float Lanes;
typedef int32_t IntLanes;

CBF_INLINE Lanes all(float x) { return x; }
CBF_INLINE float sum(Lanes x) { return x; }
CBF_INLINE float least(Lanes x) { return x; }
CBF_INLINE bool any(IntLanes mask) { return mask; }
CBF_INLINE int first_lane(IntLanes) { return 0; }
CBF_INLINE Lanes select(IntLanes mask, Lanes yes, Lanes no) { return mask ? yes : no; }
CBF_INLINE IntLanes truncated(Lanes x) { return static_cast<IntLanes>(x); }
CBF_INLINE Lanes to_float(IntLanes n) { return static_cast<Lanes>(n); }
CBF_INLINE float get(Lanes x, int) { return x; }
CBF_INLINE void set(Lanes &x, int, float value) { x = value; }

#else

constexpr int kLanes = 4;
// An allocator may align to 8 bytes only, so the types must not ask for more.
typedef float Lanes __attribute__((vector_size(16), aligned(4)));
typedef int32_t IntLanes __attribute__((vector_size(16), aligned(4)));

inline Lanes all(float x) { return Lanes{x, x, x, x}; }
inline float sum(Lanes x) { return (x[0] + x[1]) + (x[2] + x[3]); }
inline float least(Lanes x) { return lesser(lesser(x[0], x[1]), lesser(x[2], x[3])); }
inline bool any(IntLanes mask) {
  uint64_t halves[2];
  __builtin_memcpy(halves, &mask, sizeof(halves));
  return halves[0] | halves[1];
}
inline int first_lane(IntLanes mask) { return mask[0] ? 0 : mask[1] ? 1 : mask[2] ? 2 : 3; }
inline Lanes select(IntLanes mask, Lanes yes, Lanes no) {
  return (Lanes)((mask & (IntLanes)yes) | (~mask & (IntLanes)no));
}
inline IntLanes truncated(Lanes x) { return __builtin_convertvector(x, IntLanes); }
inline Lanes to_float(IntLanes n) { return __builtin_convertvector(n, Lanes); }
inline float get(Lanes x, int lane) { return x[lane]; }
inline void set(Lanes &x, int lane, float value) {
  __builtin_memcpy(reinterpret_cast<char *>(&x) + lane * sizeof(float), &value, sizeof(float));
}

#endif

CBF_INLINE Lanes from_bits(IntLanes bits) {
  const union {
    IntLanes bits;
    Lanes value;
  } both{bits};
  return both.value;
}

// Body FRD, in metres. A lane holds a point while its life is positive.
struct PointBlock {
  Lanes x, y, z, life_s;

  CBF_INLINE IntLanes alive() const { return life_s > all(0.f); }
  CBF_INLINE Vec3 point(int lane) const { return {{get(x, lane), get(y, lane), get(z, lane)}}; }
  CBF_INLINE Lanes range_squared() const { return x * x + y * y + z * z; }
  CBF_INLINE Lanes dot(const Vec3 &v) const { return x * v[0] + y * v[1] + z * v[2]; }
};

constexpr int blocks_for(int points) { return (points + kLanes - 1) / kLanes; }

CBF_INLINE void put_point(PointBlock *blocks, int index, const Vec3 &point, float life_s) {
  PointBlock &block = blocks[index / kLanes];
  const int lane = index % kLanes;
  set(block.x, lane, point[0]);
  set(block.y, lane, point[1]);
  set(block.z, lane, point[2]);
  set(block.life_s, lane, life_s);
}

} // namespace cbf

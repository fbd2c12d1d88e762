// Obstacle points in blocks of four, so that a desktop or VOXL core works on four at once.
// On a Cortex-M the compiler turns the same code into scalar instructions.
#pragma once

#include <stdint.h>

#include "geometry.hpp"

namespace cbf {

constexpr int kLanes = 4;
// NuttX's allocator aligns to 8 bytes, so the types must not ask for more.
typedef float Lanes __attribute__((vector_size(16), aligned(4)));
typedef int32_t IntLanes __attribute__((vector_size(16), aligned(4)));

inline Lanes all(float x) { return Lanes{x, x, x, x}; }
inline float sum(Lanes x) { return (x[0] + x[1]) + (x[2] + x[3]); }
inline bool any(IntLanes mask) {
  uint64_t halves[2];
  __builtin_memcpy(halves, &mask, sizeof(halves));
  return halves[0] | halves[1];
}
inline Lanes select(IntLanes mask, Lanes yes, Lanes no) {
  return (Lanes)((mask & (IntLanes)yes) | (~mask & (IntLanes)no));
}

// Body FRD, in metres. A lane holds a point while its life is positive.
struct PointBlock {
  Lanes x, y, z, life_s;

  IntLanes alive() const { return life_s > all(0.f); }
  Lanes range_squared() const { return x * x + y * y + z * z; }
  Lanes dot(const Vec3 &v) const { return x * v[0] + y * v[1] + z * v[2]; }
};

constexpr int blocks_for(int points) { return (points + kLanes - 1) / kLanes; }

inline void put_point(PointBlock *blocks, int index, const Vec3 &point, float life_s) {
  PointBlock &block = blocks[index / kLanes];
  const int lane = index % kLanes;
  block.x[lane] = point[0];
  block.y[lane] = point[1];
  block.z[lane] = point[2];
  block.life_s[lane] = life_s;
}

} // namespace cbf

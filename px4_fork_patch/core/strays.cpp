// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "strays.hpp"

namespace cbf {
namespace {

// Near means within this, which is a little more than one bin of a frame of 100 points.
constexpr float kNearM = 0.1f, kNearShareOfRange = 0.15f;

CBF_INLINE Vec3 point_of(const Chunk &chunk, int i) { return {{chunk.x[i], chunk.y[i], chunk.z[i]}}; }
CBF_INLINE int count_of(const Chunk &chunk) { return lesser<int>(chunk.num_points_chunk, kChunkPoints); }

} // namespace

void Strays::advance(const Vec3 &travel_ned) {
  for (Suspect &suspect : _suspects) {
    suspect.point_ned = suspect.chunks_left > 0 ? suspect.point_ned - travel_ned : Vec3{};
  }
  _chunks_left = kChunksPerStep;
  _searches_left = kSearchesPerStep;
}

const Chunk &Strays::screen(const Chunk &chunk, int witnesses, const Stopping &rule,
                            const Obstacles &obstacles, const Rot3 &ned_from_body) {
  for (Suspect &suspect : _suspects) {
    suspect.chunks_left = greater(suspect.chunks_left - 1, 0);
  }
  // In a small frame, a real point may well stand alone.
  if (chunk.num_points_total <= kChunkPoints || _chunks_left == 0) {
    return chunk;
  }
  --_chunks_left;
  _screened = chunk;
  const int total = static_cast<int>(lesser<uint32_t>(chunk.num_points_total, kMaxPoints));
  const int chunks_per_frame = (total + kChunkPoints - 1) / kChunkPoints;
  witnesses = lesser(witnesses, kMostWitnesses);
  for (int i = 0; i < count_of(chunk) && _searches_left > 0; ++i) {
    if (rule.is_unforeseen(point_of(chunk, i))) {
      --_searches_left;
      const Vec3 point_ned = ned_from_body * point_of(chunk, i);
      if (count_near(chunk, i, obstacles, point_ned) < witnesses) {
        _suspects[_next] = {point_ned, witnesses * chunks_per_frame + 2};
        _next = (_next + 1) % kSuspects;
        _screened.x[i] = NAN;
      }
    }
  }
  return _screened;
}

int Strays::count_near(const Chunk &chunk, int index, const Obstacles &obstacles,
                       const Vec3 &point_ned) const {
  const Vec3 point_frd = point_of(chunk, index);
  const float near_m = kNearM + kNearShareOfRange * norm(point_frd), near_squared = near_m * near_m;
  int count = obstacles.count_in_frame(point_frd, near_squared);
  for (int i = 0; i < count_of(chunk); ++i) {
    const Vec3 apart = point_of(chunk, i) - point_frd;
    count += i != index && apart.dot(apart) < near_squared;
  }
  for (const Suspect &suspect : _suspects) {
    const Vec3 apart = suspect.point_ned - point_ned;
    count += suspect.chunks_left > 0 && apart.dot(apart) < near_squared;
  }
  return count;
}

} // namespace cbf

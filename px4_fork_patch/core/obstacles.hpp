// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// The points that the filter avoids: the latest frame, reassembled from chunks, and the memory.
#pragma once

#include "interface.hpp"
#include "memory.hpp"
#include "points.hpp"
#include "terrain.hpp"

namespace cbf {

// How body coordinates of a fixed point change: after = turn * before - shift.
struct Motion {
  Rot3 turn;
  Vec3 shift_m;

  static Motion none() { return {Rot3::identity(), {}}; }
  CBF_INLINE Vec3 operator()(const Vec3 &point) const {
    return Vec3{{turn.row[0].dot(point), turn.row[1].dot(point), turn.row[2].dot(point)}} - shift_m;
  }
};

class Obstacles {
public:
  // Returns false for a chunk that says nothing about the scene: malformed, or with no valid point.
  bool add(const Chunk &chunk, float memory_s);
  void advance(const Motion &motion, const Rot3 &ned_from_body, const Vec3 &travel_ned, float dt_s);
  // Call it after advance(). A step that is busy with other work stores fewer points.
  void remember_waiting(bool is_busy);
  void clear();

  const PointBlock *blocks();
  int block_count() const { return kMemoryBlocks + _frame_blocks; }

  // Points that lie this far below the vehicle also go onto the map of the terrain.
  void remember_below(float from_m, float to_m) { _below_from_m = from_m, _below_to_m = to_m; }

  int count_in_frame(const Vec3 &centre_frd, float radius_squared_m2) const;

  // True once for each frame of which every chunk has come.
  bool take_whole_frame();
  const Motion &since_frame() const { return _since_frame; }
  template <typename Visit> CBF_INLINE void for_frame_ned(const Visit &visit) const {
    const Vec3 *row = _ned_from_body.row;
    for (int i = kMemoryBlocks; i < block_count(); ++i) {
      const PointBlock &b = _blocks[i];
      const PointBlock turned{b.dot(row[0]), b.dot(row[1]), b.dot(row[2]), b.life_s};
      for (int lane = 0; lane < kLanes; ++lane) {
        if (get(turned.life_s, lane) > 0.f) {
          visit(turned.point(lane));
        }
      }
    }
  }

private:
  static constexpr int kMemoryBlocks = Memory::kBlocks + Terrain::kBlocks;

  void remember(const Vec3 &point_frd);
  void note_frame(const Chunk &chunk);
  void doubt_memory();
  void drop_from(int first_point);
  PointBlock *frame() { return _blocks + kMemoryBlocks; }

  Memory _memory;
  Terrain _terrain;
  float _below_from_m = 0.f, _below_to_m = 0.f;
  Rot3 _ned_from_body = Rot3::identity();
  PointBlock _blocks[kMemoryBlocks + blocks_for(kMaxPoints)]{};
  int _frame_blocks = 0;
  bool _last_was_empty = false;

  // The memory does a bounded amount of work in one step. After a burst, points wait their turn.
  static constexpr int kWorkPerStep = kChunkPoints * Memory::kMostWork;
  int _work_left = kWorkPerStep;
  bool _may_doubt = true;
  float _memory_s = 0.f;
  bool _is_waiting[kMaxPoints]{};
  int _next_in_turn = 0;

  // All chunks of a frame were measured at the moment of its first.
  Motion _since_frame = Motion::none();
  float _frame_age_s = 0.f;
  uint32_t _frame_total = 0;
  uint32_t _chunks_seen = 0; // one bit per chunk id
  bool _is_whole = false;
};

} // namespace cbf

// The points that the filter avoids: the latest frame, reassembled from chunks, and the memory.
#pragma once

#include "interface.hpp"
#include "memory.hpp"
#include "points.hpp"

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
  void clear();

  const PointBlock *blocks();
  int block_count() const { return Memory::kBlocks + _frame_blocks; }

private:
  void note_frame(const Chunk &chunk);
  void doubt_memory();
  void remember_waiting();
  void drop_from(int first_point);
  PointBlock *frame() { return _blocks + Memory::kBlocks; }

  Memory _memory;
  Rot3 _ned_from_body = Rot3::identity();
  PointBlock _blocks[Memory::kBlocks + blocks_for(kMaxPoints)]{};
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
};

} // namespace cbf

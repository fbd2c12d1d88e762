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
  Vec3 operator()(const Vec3 &point) const { return turn * point - shift_m; }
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
  void drop_from(int first_point);
  PointBlock *frame() { return _blocks + Memory::kBlocks; }

  Memory _memory;
  Rot3 _ned_from_body = Rot3::identity();
  PointBlock _blocks[Memory::kBlocks + blocks_for(kMaxPoints)]{};
  int _frame_blocks = 0;
  bool _last_was_empty = false;

  // All chunks of a frame were measured at the moment of its first.
  Motion _since_frame = Motion::none();
  float _frame_age_s = 0.f;
  uint32_t _frame_total = 0;
  uint32_t _chunks_seen = 0; // one bit per chunk id
};

} // namespace cbf

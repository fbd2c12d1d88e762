// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "obstacles.hpp"

namespace cbf {
namespace {

constexpr float kPointLifeS = 1.f;
constexpr float kLongestFrameS = 0.2f; // ten paced chunks take 0.12 s
constexpr float kMaxRangeM = 1000.f;   // keeps squares far from overflow

} // namespace

bool Obstacles::add(const Chunk &chunk, float memory_s) {
  const bool was_empty = _last_was_empty;
  _last_was_empty = chunk.num_points_total == 0;
  if (_last_was_empty) {
    // One empty frame may be a glitch, and would interrupt a stop. Two mean a clear view.
    if (was_empty) {
      drop_from(0);
      _since_frame = Motion::none();
      _frame_age_s = 0.f;
    }
    _is_whole = was_empty;
    doubt_memory();
    _chunks_seen = 0;
    return true;
  }
  const int total = static_cast<int>(lesser<uint32_t>(chunk.num_points_total, kMaxPoints));
  const int first = chunk.chunk_id * kChunkPoints;
  const int count = lesser(lesser<int>(chunk.num_points_chunk, kChunkPoints), total - first);
  if (count <= 0) {
    return false;
  }
  note_frame(chunk);
  _memory_s = memory_s;

  bool any_valid = false;
  for (int i = 0; i < count; ++i) {
    const Vec3 point = _since_frame({{chunk.x[i], chunk.y[i], chunk.z[i]}});
    // NaN fails this test too. The slot then keeps its last point until that expires.
    if (point.dot(point) < kMaxRangeM * kMaxRangeM) {
      put_point(frame(), first + i, point, kPointLifeS);
      any_valid = true;
      _is_waiting[first + i] = memory_s > 0.f && _work_left <= 0;
      if (memory_s > 0.f && _work_left > 0) {
        remember(point);
      }
    }
  }

  _frame_blocks = greater(_frame_blocks, blocks_for(first + count));
  // Until a smaller frame is complete, the tail of the one before still covers part of the view.
  if (any_valid && first + count == total) {
    drop_from(total);
  }
  _is_whole = _is_whole && any_valid;
  return any_valid;
}

void Obstacles::advance(const Motion &motion, const Rot3 &ned_from_body, const Vec3 &travel_ned,
                        float dt_s) {
  _ned_from_body = ned_from_body;
  _memory.advance(travel_ned, dt_s);
  _terrain.advance(travel_ned, dt_s, ned_from_body, _frame_age_s < kLongestFrameS);
  for (int i = kMemoryBlocks; i < block_count(); ++i) {
    PointBlock &block = _blocks[i];
    const IntLanes alive = block.life_s > all(dt_s);
    const auto moved = [&](int axis) __attribute__((always_inline)) {
      return select(alive, block.dot(motion.turn.row[axis]) - motion.shift_m[axis], all(0.f));
    };
    block = {moved(0), moved(1), moved(2), select(alive, block.life_s - dt_s, all(0.f))};
  }
  _may_doubt = true;
  _frame_age_s += dt_s;
  if (_frame_age_s > kLongestFrameS) {
    _chunks_seen = 0;
  } else {
    _since_frame = {motion.turn * _since_frame.turn,
                    motion.turn * _since_frame.shift_m + motion.shift_m};
  }
}

const PointBlock *Obstacles::blocks() {
  _memory.recall(_ned_from_body.inverse(), _blocks);
  _terrain.recall(_ned_from_body, _blocks + Memory::kBlocks);
  return _blocks;
}

int Obstacles::count_in_frame(const Vec3 &centre_frd, float radius_squared_m2) const {
  Lanes count = all(0.f);
  for (const PointBlock *b = _blocks + kMemoryBlocks; b < _blocks + block_count(); ++b) {
    const PointBlock apart{b->x - centre_frd[0], b->y - centre_frd[1], b->z - centre_frd[2], b->life_s};
    count += select(apart.alive() & (apart.range_squared() < all(radius_squared_m2)), all(1.f), all(0.f));
  }
  return static_cast<int>(sum(count));
}

bool Obstacles::take_whole_frame() {
  const bool was_whole = _is_whole;
  _is_whole = false;
  return was_whole;
}

void Obstacles::remember(const Vec3 &point_frd) {
  const Vec3 point_ned = _ned_from_body * point_frd;
  _work_left -= _memory.remember(point_ned, _memory_s);
  if (point_ned[2] > _below_from_m && point_ned[2] < _below_to_m) {
    _terrain.remember(point_ned, _memory_s);
    _work_left -= Memory::kLeastWork;
  }
}

void Obstacles::clear() {
  _memory.clear();
  _terrain.clear();
  for (PointBlock &block : _blocks) {
    block.life_s = all(0.f);
  }
  _frame_blocks = 0;
  _chunks_seen = 0;
  _is_whole = false;
}

// The message has no frame number, so a repeated id or another total marks a new frame.
void Obstacles::note_frame(const Chunk &chunk) {
  const uint32_t bit = 1u << chunk.chunk_id;
  if (_chunks_seen == 0 || (_chunks_seen & bit) || chunk.num_points_total != _frame_total) {
    _since_frame = Motion::none();
    doubt_memory();
    _frame_age_s = 0.f;
    _frame_total = chunk.num_points_total;
    _chunks_seen = 0;
  }
  _chunks_seen |= bit;
  const uint32_t received = static_cast<uint32_t>(__builtin_popcount(_chunks_seen)) * kChunkPoints;
  _is_whole = received >= lesser<uint32_t>(_frame_total, kMaxPoints);
  if (received >= _frame_total) {
    _chunks_seen = 0;
  }
}

void Obstacles::doubt_memory() {
  if (_may_doubt) {
    _memory.doubt(_ned_from_body.inverse());
  }
  _may_doubt = false;
}

// It goes on where it left off, so that no part of the view is always last.
void Obstacles::remember_waiting(bool is_busy) {
  _work_left = is_busy ? kWorkPerStep / 5 : kWorkPerStep;
  int i = _next_in_turn;
  for (int looked_at = 0; looked_at < kMaxPoints && _work_left > 0; ++looked_at) {
    const PointBlock &block = frame()[i / kLanes];
    const int lane = i % kLanes;
    if (_is_waiting[i] && get(block.life_s, lane) > 0.f && _memory_s > 0.f) {
      remember(block.point(lane));
    }
    _is_waiting[i] = false;
    i = i + 1 < kMaxPoints ? i + 1 : 0;
  }
  _next_in_turn = i;
}

void Obstacles::drop_from(int first_point) {
  for (int i = first_point, end = _frame_blocks * kLanes; i < end; ++i) {
    set(frame()[i / kLanes].life_s, i % kLanes, 0.f);
  }
  _frame_blocks = lesser(_frame_blocks, blocks_for(first_point));
}

} // namespace cbf

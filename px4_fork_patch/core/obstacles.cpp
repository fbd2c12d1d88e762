#include "obstacles.hpp"

namespace cbf {
namespace {

constexpr float kPointLifeS = 1.f;
constexpr float kLongestFrameS = 0.2f; // ten paced chunks take 0.12 s
constexpr float kMaxRangeM = 1000.f;   // keeps squares far from overflow
constexpr float kMemoryRangeM = 3.f;
constexpr float kMemorySpacingM = 0.25f;
// A cone that lies well inside any supported camera's view: 22 by 18 degrees to each side.
constexpr float kInViewAcross = 0.4f, kInViewDown = 0.32f;
constexpr float kInViewLifeS = 0.5f;
constexpr int kPointsPerMemory = 5; // of each five neighbouring bins, remember the nearest

} // namespace

bool Obstacles::add(const Chunk &chunk, float memory_s) {
  const bool was_empty = _last_was_empty;
  _last_was_empty = chunk.num_points_total == 0;
  if (_last_was_empty) {
    // One empty frame may be a glitch, and would interrupt a stop. Two mean a clear view.
    if (was_empty) {
      drop_from(0);
    }
    doubt_memory_in_view();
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

  bool any_valid = false;
  for (int group = 0; group < count; group += kPointsPerMemory) {
    Vec3 nearest{};
    float nearest_squared = INFINITY;
    for (int i = group; i < lesser(group + kPointsPerMemory, count); ++i) {
      const Vec3 point = _since_frame({{chunk.x[i], chunk.y[i], chunk.z[i]}});
      const float range_squared = point.dot(point);
      // NaN fails this test too. The slot then keeps its last point until that expires.
      if (range_squared < kMaxRangeM * kMaxRangeM) {
        put_point(frame(), first + i, point, kPointLifeS);
        any_valid = true;
        if (range_squared < nearest_squared) {
          nearest_squared = range_squared;
          nearest = point;
        }
      }
    }
    if (memory_s > 0.f && nearest_squared < kMemoryRangeM * kMemoryRangeM) {
      remember(nearest, memory_s);
    }
  }

  _frame_blocks = greater(_frame_blocks, blocks_for(first + count));
  // Until a smaller frame is complete, the tail of the one before still covers part of the view.
  if (any_valid && first + count == total) {
    drop_from(total);
  }
  return any_valid;
}

void Obstacles::advance(const Motion &motion, float dt_s) {
  for (int i = 0; i < block_count(); ++i) {
    const PointBlock before = _blocks[i];
    const IntLanes alive = before.life_s > all(dt_s);
    const auto moved = [&](int axis) {
      return select(alive, before.dot(motion.turn.row[axis]) - motion.shift_m[axis], all(0.f));
    };
    _blocks[i] = {moved(0), moved(1), moved(2), select(alive, before.life_s - dt_s, all(0.f))};
  }
  _frame_age_s += dt_s;
  if (_frame_age_s > kLongestFrameS) {
    _chunks_seen = 0;
  } else {
    _since_frame = {motion.turn * _since_frame.turn,
                    motion.turn * _since_frame.shift_m + motion.shift_m};
  }
}

void Obstacles::clear() {
  for (PointBlock &block : _blocks) {
    block = PointBlock{};
  }
  _frame_blocks = 0;
  _chunks_seen = 0;
}

// The message has no frame number, so a repeated id or another total marks a new frame.
void Obstacles::note_frame(const Chunk &chunk) {
  const uint32_t bit = 1u << chunk.chunk_id;
  if (_chunks_seen == 0 || (_chunks_seen & bit) || chunk.num_points_total != _frame_total) {
    _since_frame = Motion::none();
    doubt_memory_in_view();
    _frame_age_s = 0.f;
    _frame_total = chunk.num_points_total;
    _chunks_seen = 0;
  }
  _chunks_seen |= bit;
  if (static_cast<uint32_t>(__builtin_popcount(_chunks_seen)) * kChunkPoints >= _frame_total) {
    _chunks_seen = 0;
  }
}

void Obstacles::drop_from(int first_point) {
  for (int i = first_point; i < _frame_blocks * kLanes; ++i) {
    put_point(frame(), i, {}, 0.f);
  }
  _frame_blocks = lesser(_frame_blocks, blocks_for(first_point));
}

// What is really there is seen and remembered again. What has gone must not stay in the way.
void Obstacles::doubt_memory_in_view() {
  for (int i = 0; i < kMemoryBlocks; ++i) {
    PointBlock &b = _blocks[i];
    const Lanes across = b.x * kInViewAcross, down = b.x * kInViewDown;
    const IntLanes in_view = (b.y < across) & (b.y > -across) & (b.z < down) & (b.z > -down);
    b.life_s = select(in_view & (b.life_s > all(kInViewLifeS)), all(kInViewLifeS), b.life_s);
  }
}

// Takes the place of a neighbour, or else of an empty slot, or else of the farthest point.
void Obstacles::remember(const Vec3 &point, float life_s) {
  constexpr float kEmpty = 1e7f, kNeighbour = 2e7f; // both above any squared range
  Lanes best = all(point.dot(point));
  IntLanes best_block{-1, -1, -1, -1};
  for (int i = 0; i < kMemoryBlocks; ++i) {
    const PointBlock &block = _blocks[i];
    const PointBlock gap{block.x - point[0], block.y - point[1], block.z - point[2], {}};
    const IntLanes neighbour = gap.range_squared() < all(kMemorySpacingM * kMemorySpacingM);
    const Lanes rank = select(
        block.alive(), select(neighbour, all(kNeighbour), block.range_squared()), all(kEmpty));
    const IntLanes better = rank > best;
    best = select(better, rank, best);
    best_block = (better & i) | (~better & best_block);
  }
  int lane = 0;
  for (int other = 1; other < kLanes; ++other) {
    lane = best[other] > best[lane] ? other : lane;
  }
  if (best_block[lane] < 0) {
    return;
  }
  // A neighbour that is nearer stays, or the memory would slide along with the edge of the view.
  const PointBlock &block = _blocks[best_block[lane]];
  if (best[lane] < kNeighbour || point.dot(point) < block.range_squared()[lane] ||
      block.life_s[lane] < 0.5f * life_s) {
    put_point(_blocks, best_block[lane] * kLanes + lane, point, life_s);
  }
}

} // namespace cbf

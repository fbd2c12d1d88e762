// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// A short-term memory of near obstacles, which covers what has slid out of the camera's view.
//
// It holds upright columns and not points. Points would spend the whole memory on one near wall,
// and the barrier steers through the gaps of a sparser set.
#pragma once

#include "points.hpp"

namespace cbf {

constexpr int kMemoryColumns = 64;
// A cone that lies well inside any supported camera's view: 22 by 18 degrees to each side.
constexpr float kInViewAcross = 0.4f, kInViewDown = 0.32f;

class Memory {
public:
  static constexpr int kBlocks = blocks_for(kMemoryColumns);
  static constexpr int kLeastWork = 12, kMostWork = kLeastWork + 2 * kMemoryColumns;

  // Returns the work that it took, in columns looked at, with 12 for the point itself.
  int remember(const Vec3 &point_ned, float life_s);
  void advance(const Vec3 &travel_ned, float dt_s);
  // Call it as each frame begins.
  void doubt(const Rot3 &body_from_ned);
  // Writes the point of each column that is nearest to the vehicle.
  void recall(const Rot3 &body_from_ned, PointBlock *blocks) const;
  void clear();

private:
  // NED from the vehicle, in metres. A lane holds a column while its life is positive.
  struct Columns {
    Lanes north, east, top, bottom, life_s;
    Lanes remoteness = all(INFINITY); // which it is for a lane that is free

    PointBlock nearest_ned() const;
    PointBlock nearest_frd(const Rot3 &body_from_ned) const;
    void rank();
    void begin(int lane, const Vec3 &point_ned, float life_s);
    void extend(int lane, const Vec3 &point_ned, float life_s);
  };

  void replace_farthest(const Vec3 &point_ned, float life_s);

  Columns _columns[kBlocks]{};
};

} // namespace cbf

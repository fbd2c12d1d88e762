// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// The stopping rule: one row for each point, in the body frame. docs/stopping.md has the argument.
//
// For a point at distance d in direction n, approached at c = n . v, and a stand-off D:
//
//   s(d) = min(-pole0 (d^2 - D^2) / 2d,  sqrt(2 b (d - D) + (b lag)^2) - b lag)
//   n . a <= 2 alpha (s - c) - s'(d) max(c, 0) + passing
#pragma once

#include "interface.hpp"
#include "points.hpp"
#include "projection.hpp"

namespace cbf {

class Stopping {
public:
  static constexpr int kMostRows = kMaxPoints + 264;

  void begin(const Parameters &parameters, const Vec3 &velocity_frd, const Vec3 &down_frd);
  // Returns h: the least of the paper's nu, saturated. Points below `lowest_m` are left out.
  float avoid(const PointBlock *blocks, int block_count, float lowest_m);
  void avoid_ceiling(float above_m);
  // Call it after the other two.
  void avoid_unseen(const Vec3 &point_frd, float gentleness);

  // Whether a new point breaks the rule, and by more than any point of the last call did.
  bool is_unforeseen(const Vec3 &point_frd) const;

  Vec3 nearest_allowed(const Vec3 &wanted_frd);
  bool is_held_by_unseen(const Vec3 &answer_frd) const;

private:
  struct Bound {
    Row row;
    float margin_m_s;
  };

  Bound closing_bound(const Vec3 &point_frd, float standoff_m) const;
  Row path_row(const Vec3 &point_frd, float standoff_m) const;
  void add(const Row &row);

  const Parameters *_parameters = nullptr;
  Vec3 _velocity{}, _level_velocity{}, _down{}, _limit{};
  float _level_speed = 0.f, _standoff_m = 0.f, _brake_m_s2 = 0.f, _rate = 0.f, _gain = 0.f;
  float _least_margin_m_s = 0.f; // never above 0
  Row _rows[kMostRows]{};
  int _count = 0, _seen_count = 0;
  Projection _projection;
};

} // namespace cbf

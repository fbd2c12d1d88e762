// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// The acceleration a nearest to a wanted one, under any number of rows:
//
//   minimise    (a - wanted)' diag(weight) (a - wanted) + 2500 give^2
//   subject to  row.towards . a <= row.most + give,   |a_i| <= limit_i
//
// Rows that contradict each other all give way by the same amount, so there is always an answer.
#pragma once

#include "geometry.hpp"

namespace cbf {

struct Row {
  Vec3 towards; // of unit length
  float most;   // m/s^2
};

// Goldfarb and Idnani's dual method. Its state is here, because the work queue's stack is small.
class Projection {
public:
  // The weights and limits are positive.
  Vec3 solve(const Vec3 &wanted, const Vec3 &weight, const Vec3 &limit, const Row *rows, int count);

private:
  static constexpr int kSize = 4; // the three axes and the give, scaled to cost the same

  struct Point {
    Vec3 axes;
    float give;

    CBF_INLINE float dot(const Point &o) const { return axes.dot(o.axes) + give * o.give; }
    CBF_INLINE Point less(const Point &o, float k) const {
      return {axes - o.axes * k, give - o.give * k};
    }
  };

  CBF_OWN_FRAME void meet(const Point &normal, float excess);
  CBF_OWN_FRAME Point across_active(const Point &normal, float *shares);

  Point _point{};
  Point _normals[kSize]{}, _basis[kSize]{};
  float _pushes[kSize]{};
  float _triangle[kSize][kSize]{};
  int _active = 0;
};

} // namespace cbf

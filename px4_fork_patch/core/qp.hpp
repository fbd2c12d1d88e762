// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// The filter's optimisation problem, over the acceleration a:
//
//   minimise    (a - nominal)' diag(weight) (a - nominal) + slack_cost (slack_1 + slack_2)
//   subject to  obstacle.normal . a >= obstacle.bound
//               fov[j].normal . a   >= fov[j].bound - slack_j,   slack_j >= 0
//               |a_i| <= limit_i
#pragma once

#include "geometry.hpp"

namespace cbf {

struct HalfSpace {
  Vec3 normal;
  float bound;
};

struct Problem {
  Vec3 nominal;
  Vec3 weight; // positive
  HalfSpace obstacle;
  HalfSpace fov[2];
  float slack_cost; // 0 drops the field-of-view rows
  Vec3 limit;       // positive, and may be infinite
};

enum class Status {
  Optimal,
  Infeasible, // the answer comes as near to the obstacle row as the limits allow
  Invalid,    // a number is not finite or a weight is not positive; the answer is zero
};

struct Solution {
  Status status;
  Vec3 acceleration;
  float slack[2];
};

// Exact: tries active sets until one meets the optimality conditions. There are at most 109.
Solution solve_qp(const Problem &problem);

// The paper's closed form, for equal weights and the obstacle row alone.
Vec3 solve_closed_form(const Vec3 &nominal, const HalfSpace &obstacle);

} // namespace cbf

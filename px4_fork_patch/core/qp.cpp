// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "qp.hpp"

#include <stdint.h>

namespace cbf {
namespace {

constexpr int kRows = 3;             // the obstacle, then the two field-of-view planes
constexpr float kNegligible = 1e-15f; // the square of a shorter normal would underflow
constexpr float kDependent = 1e-5f;  // sine of the angle below which planes count as parallel
constexpr float kTolerance = 2e-6f;  // on the optimality conditions, relative to the answer
constexpr float kRounding = 2e-7f;   // likewise: a constraint that is broken by less is met

// A row is met with room to spare, met exactly, or broken at the full slack cost.
enum RowState : uint8_t { Free, Tight, Paid };

struct ActiveSet {
  RowState states[kRows];
  Vec3 side; // each axis is free (0) or held at a limit (-1, 1)
};

// The problem in coordinates where the cost is half the squared distance and normals are unit.
struct Scaled {
  Vec3 nominal;
  Vec3 limit;
  HalfSpace row[kRows];
  float max_push[kRows]; // upper bound of each multiplier; 0 for a row that is absent
};

struct Candidate {
  Vec3 point;
  float error; // the worst violation of an optimality condition
};

void scale_row(Scaled &scaled, int index, const HalfSpace &row, const Vec3 &per_root, float cost) {
  const Vec3 normal = row.normal.times(per_root);
  const float length = norm(normal);
  if (length > kNegligible && cost > 0.f) {
    scaled.row[index] = {normal * (1.f / length), row.bound / length};
    scaled.max_push[index] = 0.5f * cost * length;
  }
}

// The minimum with just those constraints active.
CBF_OWN_FRAME Candidate try_active_set(const Scaled &problem, const ActiveSet &set) {
  const Candidate impossible{{}, INFINITY};
  const RowState *states = set.states;
  const Vec3 &side = set.side;
  const int tight_rows = (states[0] == Tight) + (states[1] == Tight) + (states[2] == Tight);
  if (side.dot(side) + static_cast<float>(tight_rows) > 3.5f) {
    return impossible;
  }
  Vec3 pulled = problem.nominal;
  for (int r = 0; r < kRows; ++r) {
    if (states[r] != Free && !(problem.max_push[r] > 0.f)) {
      return impossible;
    }
    if (states[r] == Paid) {
      pulled = pulled + problem.row[r].normal * problem.max_push[r];
    }
  }

  const Vec3 free_axes = Vec3{{1.f, 1.f, 1.f}} - side.times(side);
  Vec3 point = pulled;
  for (int axis = 0; axis < 3; ++axis) {
    if (free_axes[axis] < 0.5f) {
      point[axis] = side[axis] * problem.limit[axis];
    }
  }

  // Gram-Schmidt, because the normal equations would lose half of a float's digits.
  Vec3 basis[kRows];
  float triangle[kRows][kRows];
  float push[kRows];
  int tight[kRows];
  int count = 0;
  for (int r = 0; r < kRows; ++r) {
    if (states[r] != Tight) {
      continue;
    }
    Vec3 direction = problem.row[r].normal.times(free_axes);
    for (int k = 0; k < count; ++k) {
      triangle[k][count] = basis[k].dot(direction);
      direction = direction - basis[k] * triangle[k][count];
    }
    const float length = norm(direction);
    if (length < kDependent) {
      return impossible;
    }
    triangle[count][count] = 1.f / length;
    basis[count] = direction * triangle[count][count];
    push[count] = (problem.row[r].bound - problem.row[r].normal.dot(point)) * triangle[count][count];
    point = point + basis[count] * push[count];
    tight[count++] = r;
  }

  // Paid rows pull the start far away, which costs digits. A second pass wins them back.
  for (int k = 0; k < count; ++k) {
    const HalfSpace &row = problem.row[tight[k]];
    const float rest = (row.bound - row.normal.dot(point)) * triangle[k][k];
    point = point + basis[k] * rest;
    push[k] += rest;
  }

  float error = 0.f;
  for (int k = count - 1; k >= 0; --k) {
    for (int later = k + 1; later < count; ++later) {
      push[k] -= triangle[k][later] * push[later];
    }
    push[k] *= triangle[k][k];
    error = greater(error, greater(-push[k], push[k] - problem.max_push[tight[k]]));
    pulled = pulled + problem.row[tight[k]].normal * push[k];
  }
  for (int r = 0; r < kRows; ++r) {
    const float shortfall = problem.row[r].bound - problem.row[r].normal.dot(point);
    if (states[r] != Tight) {
      error = greater(error, states[r] == Free ? shortfall : -shortfall);
    }
  }
  for (int axis = 0; axis < 3; ++axis) {
    const float limit = problem.limit[axis];
    error = greater(error, free_axes[axis] > 0.5f ? fabsf(point[axis]) - limit
                                                  : limit - side[axis] * pulled[axis]);
  }
  return is_finite(point) ? Candidate{point, error} : impossible;
}

// If the minimum under the earlier constraints breaks the next one, the minimum under both has
// that one active, and the earlier ones are gone through again. So an axis has two cases, the
// obstacle two and a soft row three: 144 in all, of which 109 hold no more than three planes.
class Search {
public:
  explicit Search(const Scaled &problem) : _problem(problem) {}

  Candidate run() {
    Candidate best = try_active_set(_problem, _set);
    _point = best.point;
    int next = 0; // the three axes, then the rows
    while (next < 3 + kRows && best.error > kTolerance * (1.f + norm(best.point))) {
      if (!(next < 3 ? hold_axis(next) : activate_row(next - 3))) {
        ++next;
        continue;
      }
      release_before(next);
      const Candidate candidate = try_active_set(_problem, _set);
      if (is_finite(candidate.error)) { // or else its planes do not meet, and the point stands
        best = candidate.error < best.error ? candidate : best;
        _point = candidate.point;
        next = 0;
      }
    }
    return best;
  }

private:
  float rounding() const {
    return kRounding * (fabsf(_point[0]) + fabsf(_point[1]) + fabsf(_point[2]));
  }

  bool hold_axis(int axis) {
    if (fabsf(_set.side[axis]) > 0.f || fabsf(_point[axis]) <= _problem.limit[axis] + rounding()) {
      return false;
    }
    _set.side[axis] = _point[axis] > 0.f ? 1.f : -1.f;
    return true;
  }

  bool activate_row(int r) {
    const float shortfall = _problem.row[r].bound - _problem.row[r].normal.dot(_point);
    RowState &state = _set.states[r];
    if (state == Free && shortfall > rounding()) {
      state = Tight;
      return true;
    }
    if (state == Tight && r > 0) {
      _when_tight[r - 1] = _point;
      state = Paid;
      return true;
    }
    if (state == Paid && shortfall < -rounding()) { // it would pay for a row that is met
      _point = _when_tight[r - 1];
    }
    return false;
  }

  void release_before(int constraint) {
    for (int earlier = 0; earlier < constraint; ++earlier) {
      if (earlier < 3) {
        _set.side[earlier] = 0.f;
      } else {
        _set.states[earlier - 3] = Free;
      }
    }
  }

  const Scaled &_problem;
  ActiveSet _set{};
  Vec3 _point{};
  Vec3 _when_tight[kRows - 1]{}; // of the soft rows
};

CBF_OWN_FRAME bool is_valid(const Problem &problem) {
  bool valid = is_finite(problem.nominal) && is_finite(problem.weight) &&
               is_finite(problem.slack_cost) && problem.slack_cost >= 0.f;
  const HalfSpace *rows[kRows] = {&problem.obstacle, &problem.fov[0], &problem.fov[1]};
  for (int i = 0; i < 3; ++i) {
    valid = valid && is_finite(rows[i]->normal) && is_finite(rows[i]->bound) &&
            problem.weight[i] > 0.f && problem.limit[i] > 0.f;
  }
  return valid;
}

// The largest bound of the obstacle row that the limits allow.
float reach(const Problem &problem) {
  float bound = 0.f;
  for (int axis = 0; axis < 3; ++axis) {
    const float leverage = fabsf(problem.obstacle.normal[axis]);
    bound += leverage > 0.f ? leverage * problem.limit[axis] : 0.f;
  }
  return bound;
}

CBF_OWN_FRAME Scaled scale(const Problem &problem) {
  Vec3 root, per_root;
  for (int axis = 0; axis < 3; ++axis) {
    root[axis] = sqrtf(problem.weight[axis]);
    per_root[axis] = 1.f / root[axis];
  }
  Scaled scaled{problem.nominal.times(root), problem.limit.times(root), {}, {}};
  const HalfSpace &wanted = problem.obstacle;
  scale_row(scaled, 0, {wanted.normal, lesser(wanted.bound, reach(problem))}, per_root, INFINITY);
  scale_row(scaled, 1, problem.fov[0], per_root, problem.slack_cost);
  scale_row(scaled, 2, problem.fov[1], per_root, problem.slack_cost);
  return scaled;
}

CBF_OWN_FRAME Solution unscale(const Problem &problem, const Vec3 &point) {
  const bool is_feasible = problem.obstacle.bound <= reach(problem);
  Solution solution{is_feasible ? Status::Optimal : Status::Infeasible, {}, {}};
  for (int axis = 0; axis < 3; ++axis) {
    const float limit = problem.limit[axis], per_root = 1.f / sqrtf(problem.weight[axis]);
    solution.acceleration[axis] = clamped(point[axis] * per_root, -limit, limit);
  }
  for (int j = 0; j < 2; ++j) {
    const HalfSpace &row = problem.fov[j];
    solution.slack[j] = greater(0.f, row.bound - row.normal.dot(solution.acceleration));
  }
  return solution;
}

} // namespace

Solution solve_qp(const Problem &problem) {
  if (!is_valid(problem)) {
    return {Status::Invalid, {}, {}};
  }
  const Scaled scaled = scale(problem);
  const Candidate best = Search(scaled).run();
  return is_finite(best.error) ? unscale(problem, best.point) : Solution{Status::Invalid, {}, {}};
}

Vec3 solve_closed_form(const Vec3 &nominal, const HalfSpace &obstacle) {
  const float length_squared = obstacle.normal.dot(obstacle.normal);
  if (length_squared <= kNegligible * kNegligible) {
    return nominal;
  }
  const float eta = (obstacle.bound - obstacle.normal.dot(nominal)) / length_squared;
  return nominal + obstacle.normal * greater(0.f, eta);
}

} // namespace cbf

#include "qp.hpp"

#include <stdint.h>

namespace cbf {
namespace {

constexpr int kRows = 3;             // the obstacle, then the two field-of-view planes
constexpr float kNegligible = 1e-15f; // the square of a shorter normal would underflow
constexpr float kDependent = 1e-5f;  // sine of the angle below which planes count as parallel
constexpr float kTolerance = 2e-6f;  // on the optimality conditions, relative to the answer

// A row is met with room to spare, met exactly, or broken at the full slack cost.
enum RowState : uint8_t { Free, Tight, Paid };

// Likeliest first, since the search stops at the optimum.
constexpr RowState kRowStates[18][kRows] = {
    {Free, Free, Free},   {Tight, Free, Free}, {Tight, Tight, Tight}, {Tight, Tight, Free},
    {Tight, Free, Tight}, {Free, Tight, Free}, {Free, Free, Tight},   {Free, Tight, Tight},
    {Tight, Paid, Paid},  {Tight, Paid, Free}, {Tight, Free, Paid},   {Tight, Paid, Tight},
    {Tight, Tight, Paid}, {Free, Paid, Paid},  {Free, Paid, Free},    {Free, Free, Paid},
    {Free, Paid, Tight},  {Free, Tight, Paid}};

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

// The minimum with the given rows tight, and each axis free (0) or held at a limit (-1, 1).
Candidate try_active_set(const Scaled &problem, const RowState *states, const Vec3 &side) {
  const Candidate impossible{{}, INFINITY};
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

Candidate search(const Scaled &problem) {
  static constexpr float kSides[3] = {0.f, -1.f, 1.f};
  Candidate best{{}, INFINITY};
  for (int face = 0; face < 27; ++face) {
    const Vec3 side{{kSides[face % 3], kSides[face / 3 % 3], kSides[face / 9]}};
    for (const auto &states : kRowStates) {
      const Candidate candidate = try_active_set(problem, states, side);
      if (candidate.error < best.error) {
        best = candidate;
        if (best.error <= kTolerance * (1.f + norm(best.point))) {
          return best;
        }
      }
    }
  }
  return best;
}

bool is_valid(const Problem &problem) {
  bool valid = is_finite(problem.nominal) && is_finite(problem.weight) &&
               is_finite(problem.slack_cost) && problem.slack_cost >= 0.f;
  const HalfSpace *rows[kRows] = {&problem.obstacle, &problem.fov[0], &problem.fov[1]};
  for (int i = 0; i < 3; ++i) {
    valid = valid && is_finite(rows[i]->normal) && is_finite(rows[i]->bound) &&
            problem.weight[i] > 0.f && problem.limit[i] > 0.f;
  }
  return valid;
}

} // namespace

Solution solve_qp(const Problem &problem) {
  const Solution invalid{Status::Invalid, {}, {}};
  if (!is_valid(problem)) {
    return invalid;
  }

  Vec3 root, per_root;
  float reach = 0.f;
  for (int axis = 0; axis < 3; ++axis) {
    root[axis] = sqrtf(problem.weight[axis]);
    per_root[axis] = 1.f / root[axis];
    const float leverage = fabsf(problem.obstacle.normal[axis]);
    reach += leverage > 0.f ? leverage * problem.limit[axis] : 0.f;
  }

  Scaled scaled{problem.nominal.times(root), problem.limit.times(root), {}, {}};
  const HalfSpace reachable{problem.obstacle.normal, lesser(problem.obstacle.bound, reach)};
  scale_row(scaled, 0, reachable, per_root, INFINITY);
  scale_row(scaled, 1, problem.fov[0], per_root, problem.slack_cost);
  scale_row(scaled, 2, problem.fov[1], per_root, problem.slack_cost);
  const Candidate best = search(scaled);
  if (!is_finite(best.error)) {
    return invalid;
  }

  Solution solution{problem.obstacle.bound > reach ? Status::Infeasible : Status::Optimal, {}, {}};
  for (int axis = 0; axis < 3; ++axis) {
    const float limit = problem.limit[axis];
    solution.acceleration[axis] = clamped(best.point[axis] * per_root[axis], -limit, limit);
  }
  for (int j = 0; j < 2; ++j) {
    const HalfSpace &row = problem.fov[j];
    solution.slack[j] = greater(0.f, row.bound - row.normal.dot(solution.acceleration));
  }
  return solution;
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

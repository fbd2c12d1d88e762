// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "projection.hpp"

namespace cbf {
namespace {

constexpr float kGiveScale = 0.02f; // one over the root of its weight
constexpr float kMetMS2 = 0.001f;
constexpr float kDependent = 1e-9f; // a squared length
constexpr int kMostRounds = 9;      // bounds the time; the worst row is always met first

} // namespace

Vec3 Projection::solve(const Vec3 &wanted, const Vec3 &weight, const Vec3 &limit, const Row *rows,
                       int count) {
  Vec3 per_root;
  for (int axis = 0; axis < 3; ++axis) {
    per_root[axis] = 1.f / sqrtf(weight[axis]);
    _point.axes[axis] = wanted[axis] / per_root[axis];
  }
  _point.give = 0.f;
  _active = 0;

  Vec3 answer = wanted;
  for (int round = 0; round < kMostRounds; ++round) {
    float worst = kMetMS2 + _point.give * kGiveScale;
    const Row *broken = nullptr;
    for (const Row *row = rows; row < rows + count; ++row) {
      const float excess = row->towards.dot(answer) - row->most;
      if (excess > worst) {
        worst = excess;
        broken = row;
      }
    }
    worst -= _point.give * kGiveScale;
    Point normal = broken ? Point{broken->towards.times(per_root), -kGiveScale} : Point{};
    bool is_met = !broken;
    for (int axis = 0; axis < 3; ++axis) {
      if (fabsf(answer[axis]) - limit[axis] > worst) {
        worst = fabsf(answer[axis]) - limit[axis];
        normal = {};
        normal.axes[axis] = answer[axis] > 0.f ? per_root[axis] : -per_root[axis];
        is_met = false;
      }
    }
    if (is_met) {
      break;
    }
    meet(normal, worst);
    answer = _point.axes.times(per_root);
  }
  for (int axis = 0; axis < 3; ++axis) {
    answer[axis] = clamped(answer[axis], -limit[axis], limit[axis]);
  }
  return answer;
}

// Moves along the active planes until the new one is met, and lets go of any that stop pushing.
void Projection::meet(const Point &normal, float excess) {
  float push = 0.f;
  for (int turn = 0; turn <= kSize; ++turn) {
    float shares[kSize];
    const Point direction = across_active(normal, shares);
    const float length_squared = direction.dot(direction);
    const bool can_move = _active < kSize && length_squared > kDependent;
    float step = can_move ? excess / length_squared : INFINITY;
    int released = -1;
    for (int k = 0; k < _active; ++k) {
      if (shares[k] > 0.f && _pushes[k] < step * shares[k]) {
        step = _pushes[k] / shares[k];
        released = k;
      }
    }
    if (!is_finite(step)) {
      return;
    }
    if (can_move) {
      _point = _point.less(direction, step);
      excess -= step * length_squared;
    }
    for (int k = 0; k < _active; ++k) {
      _pushes[k] -= step * shares[k];
    }
    push += step;
    if (released < 0) {
      _normals[_active] = normal;
      _pushes[_active++] = push;
      return;
    }
    --_active;
    _normals[released] = _normals[_active];
    _pushes[released] = _pushes[_active];
  }
}

// Splits a normal into shares of the active ones and the rest, which it returns.
Projection::Point Projection::across_active(const Point &normal, float *shares) {
  Point rest = normal;
  for (int k = 0; k < _active; ++k) {
    _basis[k] = _normals[k];
    for (int j = 0; j < k; ++j) {
      _triangle[j][k] = _basis[j].dot(_basis[k]) * _triangle[j][j];
      _basis[k] = _basis[k].less(_basis[j], _triangle[j][k]);
    }
    _triangle[k][k] = 1.f / greater(_basis[k].dot(_basis[k]), kDependent);
    shares[k] = _basis[k].dot(rest) * _triangle[k][k];
    rest = rest.less(_basis[k], shares[k]);
  }
  for (int k = _active - 1; k >= 0; --k) {
    for (int later = k + 1; later < _active; ++later) {
      shares[k] -= _triangle[k][later] * shares[later];
    }
  }
  return rest;
}

} // namespace cbf

// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "stopping.hpp"

namespace cbf {
namespace {

constexpr float kLagS = 0.3f;           // a frame's age, and the time that the vehicle takes to tilt
constexpr float kShareOfClamp = 0.8f;   // the rest of it corrects errors
constexpr float kPassingShare = 0.8f;
constexpr float kLogOfFour = 1.386294f; // the paper's soft minimum keeps this reserve for 4 points
// Braking pitches the camera, which in a climb brings more of a wall into view.
constexpr float kClimbReserveS2 = 0.06f;
constexpr float kPathAllowanceM = 0.1f; // the camera sees a little more than the map records
constexpr float kNearestM = 0.01f;
constexpr float kTightMS2 = 0.05f;
constexpr float kUnforeseenMS = 0.1f; // more than noise makes of a margin

} // namespace

void Stopping::begin(const Parameters &parameters, const Vec3 &velocity_frd, const Vec3 &down_frd) {
  const Parameters &p = parameters;
  _parameters = &p;
  _velocity = velocity_frd;
  _down = down_frd;
  _level_velocity = velocity_frd - down_frd * down_frd.dot(velocity_frd);
  _level_speed = norm(_level_velocity);
  _limit = {{p.clamp_xy, p.clamp_xy, p.clamp_z}};
  const float climb_m_s = down_frd.dot(velocity_frd);
  _standoff_m = sqrtf(p.epsilon * p.epsilon - kLogOfFour * p.gamma / (p.kappa * p.pole0) +
                      kClimbReserveS2 * climb_m_s * climb_m_s);
  _brake_m_s2 = lesser(p.brake_m_s2, kShareOfClamp * p.clamp_xy);
  _rate = -0.5f * p.pole0;
  _gain = 2.f * p.alpha;
  _count = _seen_count = 0;
  _least_margin_m_s = 0.f;
}

CBF_INLINE Stopping::Bound Stopping::closing_bound(const Vec3 &point_frd, float standoff_m) const {
  const float distance_m = greater(sqrtf(point_frd.dot(point_frd)), kNearestM);
  const float per_distance = 1.f / distance_m;
  const Vec3 towards = point_frd * per_distance;

  const float ratio = standoff_m * standoff_m * per_distance;
  float allowed = _rate * (distance_m - ratio), slope = _rate * (1.f + ratio * per_distance);
  if (distance_m > standoff_m) {
    const float lost = _brake_m_s2 * kLagS;
    const float root = sqrtf(2.f * _brake_m_s2 * (distance_m - standoff_m) + lost * lost);
    if (root - lost < allowed) {
      allowed = root - lost;
      slope = _brake_m_s2 / root;
    }
  }

  const float closing = towards.dot(_velocity), margin = allowed - closing;
  float most = _gain * margin - (closing > 0.f ? slope * closing : 0.f);
  // A point that is being passed is closed on ever more slowly. That earns nothing abreast of it,
  // or in a climb: there the next part of the same wall takes its place.
  const float ahead = towards.dot(_level_velocity);
  if (ahead > 0.f) {
    const float aside_squared = _level_speed * _level_speed - ahead * ahead;
    const float share = 2.f * ahead < _level_speed ? 2.f * ahead / _level_speed : 1.f;
    most += kPassingShare * share * aside_squared * per_distance;
  }
  return {{towards, most}, margin};
}

// Keeps the point away from the straight path on which the vehicle would brake.
CBF_INLINE Row Stopping::path_row(const Vec3 &point_frd, float standoff_m) const {
  const float speed = greater(_level_speed, kNearestM), half_per_brake = 0.5f / _brake_m_s2;
  const float whole_s = kLagS + speed * half_per_brake;
  const float nearest_s = clamped(point_frd.dot(_level_velocity) / (speed * speed), kLagS, whole_s);
  const Vec3 offset = point_frd - _level_velocity * nearest_s;
  const float distance_m = greater(sqrtf(offset.dot(offset)), kNearestM);
  const Vec3 towards = offset * (1.f / distance_m);
  const float closing = towards.dot(_level_velocity);
  // More speed also makes the path longer.
  const float lengthening = closing > 0.f ? closing * half_per_brake / speed : 0.f;
  const Vec3 normal = towards * nearest_s + _level_velocity * lengthening;
  const float per_length = 1.f / sqrtf(normal.dot(normal)), room_m = distance_m - standoff_m;
  return {normal * per_length, (_gain * room_m - closing) * per_length};
}

CBF_INLINE void Stopping::add(const Row &row) {
  const Vec3 size{{fabsf(row.towards[0]), fabsf(row.towards[1]), fabsf(row.towards[2])}};
  if (row.most < size.dot(_limit) && _count < kMostRows) { // or else the clamps keep it
    // To ask for more than the clamps allow would make every other row give way.
    _rows[_count++] = {row.towards,
                       row.most < 0.f ? greater(row.most, -size.times(size).dot(_limit)) : row.most};
  }
}

float Stopping::avoid(const PointBlock *blocks, int block_count, float lowest_m) {
  const Parameters &p = *_parameters;
  const float pole = p.pole0;
  float least = INFINITY;
  for (const PointBlock *block = blocks; block < blocks + block_count; ++block) {
    for (int lane = 0; lane < kLanes; ++lane) {
      const Vec3 point = block->point(lane);
      if (get(block->life_s, lane) > 0.f && point.dot(_down) < lowest_m) {
        least = lesser(least, -2.f * _velocity.dot(point) - pole * point.dot(point));
        const Bound bound = closing_bound(point, _standoff_m);
        _least_margin_m_s = lesser(_least_margin_m_s, bound.margin_m_s);
        add(bound.row);
      }
    }
  }
  _seen_count = _count;
  return p.gamma * tanhf((least + pole * p.epsilon * p.epsilon) / p.gamma);
}

void Stopping::avoid_ceiling(float above_m) {
  add(closing_bound(_down * -above_m, _standoff_m).row);
  _seen_count = _count;
}

void Stopping::avoid_unseen(const Vec3 &point_frd, float gentleness) {
  const float standoff_m = _parameters->epsilon;
  Row row = gentleness > 0.f ? closing_bound(point_frd, standoff_m).row : Row{};
  if (gentleness < 1.f) {
    const Row path = path_row(point_frd, standoff_m - kPathAllowanceM);
    const float rest = 1.f - gentleness;
    row = {row.towards * gentleness + path.towards * rest, row.most * gentleness + path.most * rest};
  }
  add(row);
}

bool Stopping::is_unforeseen(const Vec3 &point_frd) const {
  return closing_bound(point_frd, _standoff_m).margin_m_s < _least_margin_m_s - kUnforeseenMS;
}

Vec3 Stopping::nearest_allowed(const Vec3 &wanted_frd) {
  return _projection.solve(wanted_frd, _parameters->qp_gain, _limit, _rows, _count);
}

bool Stopping::is_held_by_unseen(const Vec3 &answer_frd) const {
  for (const Row *row = _rows + _seen_count; row < _rows + _count; ++row) {
    if (row->towards[0] > 0.f && row->towards.dot(answer_frd) > row->most - kTightMS2) {
      return true;
    }
  }
  return false;
}

} // namespace cbf

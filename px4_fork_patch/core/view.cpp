// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "view.hpp"

#include "barrier.hpp"

namespace cbf {
namespace {

constexpr float kRadPerDeg = 0.017453293f;
constexpr float kSmoothingS = 0.5f;
constexpr float kLeadS = 4.f; // the inside closes by what the nose turns in this time
// No wedge keeps the inside of a sharp turn in view, and a narrow one spoils its tracking.
constexpr float kGentleRadS = 15.f * kRadPerDeg, kSharpRadS = 25.f * kRadPerDeg;
constexpr float kNearH = 4.f, kFarH = 8.f;
constexpr float kClosedWhenNear = 0.4f; // of the half-angle: at 0.6 it stalls at pillars and doors

// 1 up to `full`, and 0 from `none` on.
float fading(float value, float full, float none) {
  return clamped((none - value) / (none - full), 0.f, 1.f);
}

} // namespace

void View::set_half_angle(float half_angle_deg) {
  _half_angle_rad = half_angle_deg * kRadPerDeg;
  _sin = sinf(_half_angle_rad);
  _cos = cosf(_half_angle_rad);
}

void View::advance(const Rot3 &ned_from_before, const Rot3 &ned_from_body, float dt_s) {
  const float turned_rad = ned_from_before.column(0).cross(ned_from_body.column(0))[2];
  _yaw_rate_rad_s = (_yaw_rate_rad_s * kSmoothingS + turned_rad) / (kSmoothingS + dt_s);
}

float View::gentleness() const {
  return fading(fabsf(_yaw_rate_rad_s), kGentleRadS, kSharpRadS);
}

View::Planes View::open_planes(const Rot3 &body_from_ned) const {
  Planes planes;
  fov_normals(body_from_ned, _sin, _cos, planes.open);
  planes.narrowed[0] = planes.open[0];
  planes.narrowed[1] = planes.open[1];
  return planes;
}

bool View::holds(const Rot3 &ned_from_body, const Vec3 &level_ned) const {
  const Vec3 nose = level(ned_from_body.column(0));
  return nose.dot(level_ned) > _cos * norm(nose) * norm(level_ned);
}

View::Planes View::planes(const Rot3 &body_from_ned, float h) const {
  const float rate_rad_s = fabsf(_yaw_rate_rad_s);
  const float near_rad = _half_angle_rad * kClosedWhenNear * fading(h, kNearH, kFarH);
  const int inside = _yaw_rate_rad_s > 0.f ? 1 : 0;

  Planes planes;
  fov_normals(body_from_ned, _sin, _cos, planes.open);
  for (int side = 0; side < 2; ++side) {
    const float closing_rad = near_rad + (side == inside ? rate_rad_s * kLeadS : 0.f);
    const float angle_rad = _half_angle_rad - lesser(closing_rad, _half_angle_rad) * gentleness();
    Vec3 normals[2];
    fov_normals(body_from_ned, sinf(angle_rad), cosf(angle_rad), normals);
    planes.narrowed[side] = normals[side];
  }
  return planes;
}

} // namespace cbf

// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// The wedge around the nose that the velocity must stay in.
//
// A turn sweeps the vehicle past things on its inside that the camera has not faced yet, so in a
// gentle turn that side of the wedge closes up to the nose. An obstacle pushes the vehicle to the
// edge of the wedge, next to what it cannot see, so near one both sides close a little.
#pragma once

#include "geometry.hpp"

namespace cbf {

class View {
public:
  // Inward normals of the left and the right plane, in the body frame.
  struct Planes {
    Vec3 open[2]; // at the half-angle itself
    Vec3 narrowed[2];
  };

  void set_half_angle(float half_angle_deg);
  void advance(const Rot3 &ned_from_before, const Rot3 &ned_from_body, float dt_s);
  void forget_turn() { _yaw_rate_rad_s = 0.f; }
  // 1 in straight flight or a gentle turn, and 0 in a sharp one.
  float gentleness() const;
  Planes planes(const Rot3 &body_from_ned, float h) const;
  Planes open_planes(const Rot3 &body_from_ned) const;
  bool holds(const Rot3 &ned_from_body, const Vec3 &level_ned) const;

private:
  float _half_angle_rad = 0.f;
  float _sin = 0.f;
  float _cos = 1.f;
  float _yaw_rate_rad_s = 0.f; // to the right
};

} // namespace cbf

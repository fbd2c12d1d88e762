// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// The level acceleration that the tilt does not explain: wind, drag and the like.
//
// When the filter flies the vehicle itself, it must lean against this as PX4's integrator would.
#pragma once

#include "geometry.hpp"

namespace cbf {

class Wind {
public:
  // Call it in each step in the air in which the velocity is known.
  void observe(const Rot3 &ned_from_body, const Vec3 &velocity_ned, float dt_s) {
    const Vec3 surprise = level(velocity_ned) - _velocity_ned;
    _velocity_ned = reckoned(_velocity_ned, ned_from_body, dt_s) + surprise * (2.f * kRatePerS * dt_s);
    _push_ned = limited(_push_ned + surprise * (kRatePerS * kRatePerS * dt_s), kGravityMS2);
  }
  // After a jump of the velocity estimate, which no wind has caused.
  void restart_from(const Vec3 &velocity_ned) { _velocity_ned = level(velocity_ned); }
  void forget() { _push_ned = {}; }

  // A level velocity, one step later.
  Vec3 reckoned(const Vec3 &velocity_ned, const Rot3 &ned_from_body, float dt_s) const {
    const Vec3 down = ned_from_body.column(2);
    const Vec3 by_tilt = level(down) * (-kGravityMS2 / greater(down[2], 0.5f));
    return level(velocity_ned) + (by_tilt + _push_ned) * dt_s;
  }
  const Vec3 &push_ned() const { return _push_ned; }

private:
  static constexpr float kGravityMS2 = 9.81f, kRatePerS = 2.f;

  Vec3 _velocity_ned{}, _push_ned{};
};

} // namespace cbf

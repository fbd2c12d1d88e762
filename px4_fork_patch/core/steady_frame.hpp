// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// A level frame that stays with the surroundings when the estimator resets.
//
// The filter keeps its maps in this frame, so a reset need not turn or shift them. It is NED until
// the first reset of the heading.
#pragma once

#include "vehicle.hpp"

namespace cbf {

class SteadyFrame {
public:
  // Takes up the resets since the last call. `before` is the last attitude, in this frame.
  CBF_OWN_FRAME void follow(const VehicleState &state, const Rot3 &before);

  Vec3 from_ned(const Vec3 &v) const { return turned(v, _sin); }
  Vec3 to_ned(const Vec3 &v) const { return turned(v, -_sin); }
  Rot3 from_ned(const Rot3 &ned_from_body) const;

  bool position_jumped() const { return _position_jumped; }
  bool velocity_jumped() const { return _velocity_jumped; }

private:
  Vec3 turned(const Vec3 &v, float sine) const {
    return {{_cos * v[0] - sine * v[1], sine * v[0] + _cos * v[1], v[2]}};
  }

  float _cos = 1.f, _sin = 0.f;
  float _last_turn_rad = 0.f; // in one step
  ResetCounters _resets;
  bool _has_begun = false, _position_jumped = false, _velocity_jumped = false;
};

} // namespace cbf

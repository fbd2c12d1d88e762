// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "steady_frame.hpp"

namespace cbf {

// The size of a jump is taken from the estimate itself. PX4 publishes the size of the latest reset
// only, and two can fall between two calls.
void SteadyFrame::follow(const VehicleState &state, const Rot3 &before) {
  const bool heading_jumped = _has_begun && state.resets.heading != _resets.heading;
  _position_jumped = state.resets.position != _resets.position;
  _velocity_jumped = state.resets.velocity != _resets.velocity || heading_jumped;
  _resets = state.resets;
  _has_begun = true;

  // The turn about the vertical that takes the new attitude to the old one.
  const Vec3 *then = before.row, *now = state.ned_from_body.row;
  const float cosine = then[0].dot(now[0]) + then[1].dot(now[1]);
  const float sine = then[1].dot(now[0]) - then[0].dot(now[1]);
  if (!heading_jumped) {
    _last_turn_rad = clamped(0.5f * (_sin * cosine - _cos * sine), -0.1f, 0.1f);
    return;
  }
  // The vehicle has really turned as far in this step as in the last.
  const Vec3 turn{{cosine - sine * _last_turn_rad, sine + cosine * _last_turn_rad, 0.f}};
  const float size = norm(turn);
  if (size > 0.1f) {
    _cos = turn[0] / size;
    _sin = turn[1] / size;
  }
}

Rot3 SteadyFrame::from_ned(const Rot3 &ned_from_body) const {
  const Vec3 *row = ned_from_body.row;
  return {{row[0] * _cos - row[1] * _sin, row[0] * _sin + row[1] * _cos, row[2]}};
}

} // namespace cbf

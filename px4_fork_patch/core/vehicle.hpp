// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// What the filter is told in each control step: the estimate, and what the pilot asks for.
#pragma once

#include <stdint.h>

#include "geometry.hpp"

namespace cbf {

constexpr Vec3 kNowhere{{NAN, NAN, NAN}};

enum class Control : uint8_t {
  Setpoints, // offboard, Hold and Takeoff: the vehicle rests unless someone asks for more
  Sticks,    // Position and Altitude
  Mission,   // stops at its waypoints, and goes on with nobody's consent
  Homeward,  // Return and Land, which must reach the ground
};

struct Request {
  Control control = Control::Setpoints;
  // Where it is unknown, the commanded acceleration tells the direction.
  Vec3 velocity_ned = kNowhere;
};

// Each changes whenever the estimator lets that part of the estimate jump.
struct ResetCounters {
  uint8_t heading = 0, position = 0, velocity = 0;
};

struct VehicleState {
  uint64_t time_us;
  Rot3 ned_from_body;
  Vec3 velocity_ned;
  bool landed;
  Vec3 position_ned = kNowhere;
  bool is_landing = false; // by the autopilot's own Land mode
  Request request{};
  ResetCounters resets{};
};

// The velocity that sticks ask for, each from -1 to 1. Only small deflections differ in speed.
inline Vec3 asked_by_sticks(float forward, float right, float up, const Rot3 &ned_from_body) {
  constexpr float kFullStickMS = 2.f, kDeadZone = 0.1f;
  const auto speed = [&](float stick) { return fabsf(stick) > kDeadZone ? stick * kFullStickMS : 0.f; };
  const Vec3 nose = level(ned_from_body.column(0));
  const Vec3 ahead = nose * (1.f / greater(norm(nose), 0.1f));
  return ahead * speed(forward) + Vec3{{-ahead[1] * speed(right), ahead[0] * speed(right), -speed(up)}};
}

// The velocity that a setpoint asks for. As in PX4, NaN stands for a part that is not set.
inline Vec3 asked_by_setpoint(const Vec3 &goal_ned, const Vec3 &velocity_ned, const Vec3 &position_ned) {
  Vec3 asked = velocity_ned;
  for (int axis = 0; axis < 3; ++axis) {
    const float in_a_second = goal_ned[axis] - position_ned[axis];
    if (is_finite(in_a_second)) {
      asked[axis] = is_finite(asked[axis]) ? asked[axis] + in_a_second : in_a_second;
    }
  }
  return asked;
}

} // namespace cbf

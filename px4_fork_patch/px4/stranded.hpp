// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// Lets PX4's automatic modes go on after the filter has held the vehicle back.
//
// PX4 stops the clock of its trajectory once the vehicle lags by MPC_XY_ERR_MAX. The trajectory can
// then no longer turn round, so not even Land or Return would ever begin.
#pragma once

#include <matrix/matrix/math.hpp>

namespace cbf {

// Starts the trajectory again from the vehicle, if that lags far behind and the goal lies elsewhere.
template <typename Trajectory>
void restart_if_stranded(Trajectory &trajectory, const matrix::Vector3f &goal,
                         const matrix::Vector3f &position, const matrix::Vector3f &velocity,
                         float most_lag_m) {
  constexpr float kShareOfMostLag = 0.75f, kOnCourseCosine = 0.9f;
  const matrix::Vector2f place(trajectory.getCurrentPosition()), course(trajectory.getCurrentVelocity());
  const matrix::Vector2f lag = place - matrix::Vector2f(position), to_goal = matrix::Vector2f(goal) - place;
  const bool is_stopped = most_lag_m > 0.f && lag.longerThan(kShareOfMostLag * most_lag_m) && lag.dot(course) > 0.f;
  if (is_stopped && to_goal.dot(course) < kOnCourseCosine * to_goal.norm() * course.norm()) {
    trajectory.reset(matrix::Vector3f{}, velocity, position);
  }
}

} // namespace cbf

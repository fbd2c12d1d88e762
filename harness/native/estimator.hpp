// The error of PX4's EKF2, as a linear Kalman filter with EKF2's states and default noise figures.
//
// With sensors that agree with what EKF2 is told, there is none. It comes from a GPS that drifts,
// or whose fixes are older or newer than EKF2_GPS_DELAY says.
#pragma once

#include <deque>

#include "rigid_body.hpp"

namespace sim {

class Estimator {
public:
  Estimator();
  BodyState update(const BodyState &truth, const Vec &specific_force_frd_m_s2, double dt_s);

  double gps_lag_s = 0; // beyond EKF2_GPS_DELAY
  Vec bias_ned_m_s{}; // of the GPS velocity; its position drifts to match

private:
  // Estimate minus truth. The biases are in the body frame, the rest in NED.
  enum Block { Position, Velocity, Attitude, AccelBias, GyroBias, kBlocks };
  using Errors = std::array<Vec, kBlocks>;
  static constexpr int kStates = 3 * kBlocks;

  void predict(const Rot &ned_from_body, const Vec &force_ned, double dt_s);
  void fuse(Block block, int axis, double noise, double measured_error);

  std::array<Errors, kStates> _covariance{};
  Errors _error{};
  Errors _withheld{}; // corrections that the output has yet to take up
  std::deque<BodyState> _history;
  double _since_fix_s = 0;
  Vec _drift_ned_m{};
};

} // namespace sim

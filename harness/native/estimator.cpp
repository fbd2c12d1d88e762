#include "estimator.hpp"

#include <cmath>
#include <utility>

namespace sim {
namespace {

constexpr double kFilterStepS = 0.01; // EKF2 states its process noise per step
constexpr double kProcessNoise[] = {0, 0.35, 0.015, 0.003, 0.001};
constexpr double kInitialError[] = {0.5, 0.3, 0.1, 0.2, 0.1};
constexpr double kGpsPositionNoiseM[] = {0.5, 0.5, 0.75};
constexpr double kGpsVelocityNoiseMS[] = {0.3, 0.3, 0.45};
constexpr double kHeadingNoiseRad = 0.3;
constexpr double kGpsPeriodS = 0.1;
constexpr double kOutputLagS = 0.25;
constexpr double kPreflightS = 10; // PX4 stands this long before it arms

} // namespace

Estimator::Estimator() {
  for (int i = 0; i < kStates; ++i) {
    _covariance[i][i / 3][i % 3] = kInitialError[i / 3] * kInitialError[i / 3];
  }
  for (double time_s = 0; time_s < kPreflightS; time_s += kFilterStepS) {
    update({}, {{0, 0, -kGravity}}, kFilterStepS);
  }
  _history.clear();
}

BodyState Estimator::update(const BodyState &truth, const Vec &specific_force_frd_m_s2,
                            double dt_s) {
  _history.push_back(truth);
  while (_history.size() > 1 && (_history.size() - 1.5) * dt_s > std::abs(gps_lag_s)) {
    _history.pop_front();
  }
  const Rot ned_from_body = truth.ned_from_body();
  predict(ned_from_body, ned_from_body * specific_force_frd_m_s2, dt_s);

  _drift_ned_m = _drift_ned_m + bias_ned_m_s * dt_s;
  if ((_since_fix_s += dt_s) > kGpsPeriodS - dt_s / 2) {
    _since_fix_s = 0;
    const BodyState &then = _history.front();
    const double lead = gps_lag_s < 0 ? 1 : -1;
    const Vec moved = (truth.position_ned_m - then.position_ned_m) * lead + _drift_ned_m;
    const Vec sped_up = (truth.velocity_ned_m_s - then.velocity_ned_m_s) * lead + bias_ned_m_s;
    for (int axis = 0; axis < 3; ++axis) {
      fuse(Velocity, axis, kGpsVelocityNoiseMS[axis], sped_up[axis]);
      fuse(Position, axis, kGpsPositionNoiseM[axis], moved[axis]);
    }
    fuse(Attitude, 2, kHeadingNoiseRad, 0);
  }
  for (Vec &withheld : _withheld) {
    withheld = withheld * (kOutputLagS / (kOutputLagS + dt_s));
  }

  BodyState estimate = truth;
  estimate.position_ned_m = truth.position_ned_m + _error[Position] - _withheld[Position];
  estimate.velocity_ned_m_s = truth.velocity_ned_m_s + _error[Velocity] - _withheld[Velocity];
  estimate.turn(ned_from_body.inverse() * (_error[Attitude] - _withheld[Attitude]));
  return estimate;
}

void Estimator::predict(const Rot &ned_from_body, const Vec &force_ned, double dt_s) {
  const auto advance = [&](Errors &e) {
    e[Position] = e[Position] + e[Velocity] * dt_s;
    e[Velocity] = e[Velocity] + (e[Attitude].cross(force_ned) - ned_from_body * e[AccelBias]) * dt_s;
    e[Attitude] = e[Attitude] - ned_from_body * e[GyroBias] * dt_s;
  };
  advance(_error);

  // F P F' is F applied to every row, then to every column.
  for (Errors &row : _covariance) {
    advance(row);
  }
  for (int i = 0; i < kStates; ++i) {
    for (int j = 0; j < i; ++j) {
      std::swap(_covariance[i][j / 3][j % 3], _covariance[j][i / 3][i % 3]);
    }
  }
  for (int i = 0; i < kStates; ++i) {
    advance(_covariance[i]);
    _covariance[i][i / 3][i % 3] += std::pow(kProcessNoise[i / 3], 2) * kFilterStepS * dt_s;
  }
}

void Estimator::fuse(Block block, int axis, double noise, double measured_error) {
  const Errors row = _covariance[3 * block + axis];
  const double innovation = measured_error - _error[block][axis];
  for (int i = 0; i < kStates; ++i) {
    const double gain = row[i / 3][i % 3] / (row[block][axis] + noise * noise);
    _error[i / 3][i % 3] += gain * innovation;
    _withheld[i / 3][i % 3] += gain * innovation;
    for (int other = 0; other < kBlocks; ++other) {
      _covariance[i][other] = _covariance[i][other] - row[other] * gain;
    }
  }
}

} // namespace sim

#include "cascade.hpp"

#include <algorithm>
#include <cmath>

namespace sim {
namespace {

constexpr double kRadPerDeg = M_PI / 180;
constexpr double kRateIntegralLimit = 0.3;
// First-order stand-ins with the delay of PX4's gyro filter (40 Hz, second order) and of the
// filter on its derivative (30 Hz).
constexpr double kGyroLagS = 0.0056;
constexpr double kGyroDerivativeLagS = 0.0053;

double or_zero(double x) { return std::isfinite(x) ? x : 0; }
double length(const Vec &v) { return std::sqrt(v.dot(v)); }
Vec unit(const Vec &v) { return v * (1 / length(v)); }

void limit_level(Vec &v, double limit) {
  const double size = std::hypot(v[0], v[1]);
  if (size > limit) {
    v[0] *= limit / size;
    v[1] *= limit / size;
  }
}

Vec level_and_vertical(const ParameterMap &p, const std::string &suffix) {
  return {{p.at("MPC_XY_" + suffix), p.at("MPC_XY_" + suffix), p.at("MPC_Z_" + suffix)}};
}

Vec per_axis(const ParameterMap &p, const std::string &suffix) {
  return {{p.at("MC_ROLL" + suffix), p.at("MC_PITCH" + suffix), p.at("MC_YAW" + suffix)}};
}

} // namespace

void PositionLoop::configure(const ParameterMap &p) {
  _position_p = level_and_vertical(p, "P");
  _velocity_p = level_and_vertical(p, "VEL_P_ACC");
  _velocity_i = level_and_vertical(p, "VEL_I_ACC");
  _velocity_d = level_and_vertical(p, "VEL_D_ACC");
  _max_level_m_s = p.at("MPC_XY_VEL_MAX");
  _max_up_m_s = p.at("MPC_Z_VEL_MAX_UP");
  _max_down_m_s = p.at("MPC_Z_VEL_MAX_DN");
  _derivative_hz = p.at("MPC_VELD_LP");
  _hover = p.at("MPC_THR_HOVER");
  _min_thrust = p.at("MPC_THR_MIN");
  _max_thrust = p.at("MPC_THR_MAX");
  _level_reserve = p.at("MPC_THR_XY_MARG");
  _max_tilt_rad = p.at("MPC_TILTMAX_AIR") * kRadPerDeg;
}

Vec PositionLoop::nominal_acceleration(const Setpoint &setpoint, const BodyState &state,
                                       double dt_s) {
  Vec wanted;
  for (int i = 0; i < 3; ++i) {
    wanted[i] = or_zero((setpoint.position_ned_m[i] - state.position_ned_m[i]) * _position_p[i]) +
                or_zero(setpoint.velocity_ned_m_s[i]);
  }
  limit_level(wanted, _max_level_m_s);
  wanted[2] = cbf::clamped(wanted[2], -_max_up_m_s, _max_down_m_s);

  const double lag_s = 1 / (2 * M_PI * _derivative_hz);
  const Vec measured = (state.velocity_ned_m_s - _smooth_velocity) * (1 / (lag_s + dt_s));
  _smooth_velocity = _smooth_velocity + measured * dt_s;

  _error = wanted - state.velocity_ned_m_s;
  const Vec feedback = _error.times(_velocity_p) + _integral - measured.times(_velocity_d);
  for (int i = 0; i < 3; ++i) {
    const bool closed_loop =
        std::isfinite(setpoint.position_ned_m[i]) || std::isfinite(setpoint.velocity_ned_m_s[i]);
    _nominal[i] = or_zero(setpoint.acceleration_ned_m_s2[i]) + (closed_loop ? feedback[i] : 0);
    _error[i] = closed_loop ? _error[i] : 0;
  }
  return _nominal;
}

Vec PositionLoop::thrust_for(const Vec &acceleration_ned, double dt_s) {
  // The tilt is planned as if the vertical acceleration were zero.
  Vec lean{{acceleration_ned[0] / kGravity, acceleration_ned[1] / kGravity, -1}};
  limit_level(lean, std::tan(_max_tilt_rad));
  const double lift = _hover * (1 - acceleration_ned[2] / kGravity);
  Vec thrust = lean * std::max(lift, _min_thrust / length(lean));

  if ((-thrust[2] <= _min_thrust && _error[2] >= 0) ||
      (-thrust[2] >= _max_thrust && _error[2] <= 0)) {
    _error[2] = 0;
  }
  const auto left_over = [&](double used) {
    return std::sqrt(std::max(0.0, _max_thrust * _max_thrust - used * used));
  };
  const double reserve = std::min(std::hypot(thrust[0], thrust[1]), _level_reserve);
  thrust[2] = std::max(thrust[2], -left_over(reserve));
  limit_level(thrust, left_over(thrust[2]));

  // The fork unwinds the integrator by whatever the safety filter took away.
  const Vec produced = thrust * (kGravity / _hover);
  if (std::hypot(_nominal[0], _nominal[1]) > std::hypot(produced[0], produced[1])) {
    for (int i = 0; i < 2; ++i) {
      _error[i] -= 2 / _velocity_p[0] * (_nominal[i] - produced[i]);
    }
  }
  _integral = _integral + _error.times(_velocity_i) * dt_s;
  _integral[2] = cbf::clamped(_integral[2], -kGravity, kGravity);
  return thrust;
}

AttitudeLoop::AttitudeLoop(const std::vector<Rotor> &rotors) {
  double most_yaw = 1e-12;
  for (const Rotor &rotor : rotors) {
    _levers.push_back(rotor.position_frd_m.cross(rotor.axis_frd) -
                      rotor.axis_frd * (rotor.spin * rotor.torque_ratio_m));
    most_yaw = std::max(most_yaw, std::abs(_levers.back()[2]));
  }
  for (Vec &lever : _levers) {
    lever[2] /= most_yaw;
  }
}

void AttitudeLoop::configure(const ParameterMap &p) {
  _attitude_p = per_axis(p, "_P");
  _max_rate_rad_s = per_axis(p, "RATE_MAX") * kRadPerDeg;
  const Vec overall = p.count("MC_ROLLRATE_K") ? per_axis(p, "RATE_K") : Vec{{1, 1, 1}};
  _rate_p = per_axis(p, "RATE_P").times(overall);
  _rate_i = per_axis(p, "RATE_I").times(overall);
  _rate_d = per_axis(p, "RATE_D").times(overall);
  _yaw_weight = std::max(p.at("MC_YAW_WEIGHT"), 1e-3);
}

// The attitude error splits into a tilt, corrected in full, and a twist about the thrust axis,
// corrected with a lower weight.
Vec AttitudeLoop::rate_setpoint(const AttitudeTarget &target, const BodyState &state) const {
  const Rot body_from_ned = state.ned_from_body().inverse();
  const Vec down_ned = length(target.thrust_ned) > 0 ? unit(target.thrust_ned * -1) : Vec{{0, 0, 1}};
  const Vec right_ned{{-std::sin(target.yaw_rad), std::cos(target.yaw_rad), 0}};
  const Vec down = body_from_ned * down_ned;
  const Vec nose = body_from_ned * unit(right_ned.cross(down_ned));

  const double tilt_w = std::sqrt(std::max((1 + down[2]) / 2, 1e-9));
  const Vec tilt = Vec{{-down[1], down[0], 0}} * (0.5 / tilt_w);
  const Vec level_nose = Rot::from_quaternion(tilt_w, tilt[0], tilt[1], 0).inverse() * nose;
  const double half_twist = _yaw_weight * std::atan2(level_nose[1], level_nose[0]) / 2;
  const Vec twist{{0, 0, std::sin(half_twist)}};

  Vec error = (tilt * std::cos(half_twist) + twist * tilt_w + tilt.cross(twist)) * 2;
  error[2] /= _yaw_weight;
  Vec rate = error.times(_attitude_p) + body_from_ned.column(2) * target.yaw_rate_rad_s;
  for (int i = 0; i < 3; ++i) {
    rate[i] = cbf::clamped(rate[i], -_max_rate_rad_s[i], _max_rate_rad_s[i]);
  }
  return rate;
}

std::vector<double> AttitudeLoop::outputs(const AttitudeTarget &target, const BodyState &state,
                                          double dt_s) {
  _gyro = _gyro + (state.rate_frd_rad_s - _gyro) * (dt_s / (kGyroLagS + dt_s));
  const Vec angular_acceleration = (_gyro - _gyro_slow) * (1 / (kGyroDerivativeLagS + dt_s));
  _gyro_slow = _gyro_slow + angular_acceleration * dt_s;

  const Vec error = rate_setpoint(target, state) - _gyro;
  const Vec torque = error.times(_rate_p) + _integral - angular_acceleration.times(_rate_d);
  for (int i = 0; i < 3; ++i) {
    _integral[i] = cbf::clamped(_integral[i] + _rate_i[i] * error[i] * dt_s, -kRateIntegralLimit,
                                kRateIntegralLimit);
  }
  return mix(torque, length(target.thrust_ned));
}

// When outputs saturate, roll and pitch come first. Yaw may cost up to 15% of the thrust.
std::vector<double> AttitudeLoop::mix(const Vec &torque, double thrust) const {
  constexpr double kYawAllowance = 0.15;
  std::vector<double> outputs;
  for (const Vec &lever : _levers) {
    const double arm_m = std::max(std::hypot(lever[1], lever[0]), 1e-6); // one may be at the centre
    outputs.push_back(thrust + (torque[1] * lever[1] + torque[0] * lever[0]) / arm_m);
  }
  const auto shed_excess = [&] {
    const double excess = std::max(0.0, *std::max_element(outputs.begin(), outputs.end()) - 1);
    for (double &output : outputs) {
      output -= excess;
    }
  };
  shed_excess();

  double yaw = std::abs(torque[2]);
  for (size_t i = 0; i < outputs.size(); ++i) {
    const bool speeds_up = _levers[i][2] * torque[2] > 0;
    yaw = std::min(yaw, std::max(0.0, speeds_up ? 1 + kYawAllowance - outputs[i] : outputs[i]));
  }
  for (size_t i = 0; i < outputs.size(); ++i) {
    outputs[i] += _levers[i][2] * std::copysign(yaw, torque[2]);
  }
  shed_excess();
  for (double &output : outputs) {
    output = cbf::clamped(output, 0.0, 1.0);
  }
  return outputs;
}

} // namespace sim

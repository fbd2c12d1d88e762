// A multicopter controller with PX4's structure and parameter names: position P, velocity PID,
// a slot for the safety filter, attitude P, rate PID and a mixer.
#pragma once

#include <map>
#include <string>

#include "rigid_body.hpp"

namespace sim {

using ParameterMap = std::map<std::string, double>;

// NaN leaves a component uncontrolled, as in PX4.
struct Setpoint {
  Vec position_ned_m{{NAN, NAN, NAN}};
  Vec velocity_ned_m_s{};
  Vec acceleration_ned_m_s2{{NAN, NAN, NAN}};
  double yaw_rad = NAN;
  double yaw_rate_rad_s = NAN;
};

struct AttitudeTarget {
  Vec thrust_ned{}; // as a share of full output
  double yaw_rad = 0;
  double yaw_rate_rad_s = 0;
};

class PositionLoop {
public:
  void configure(const ParameterMap &parameters);
  void reset() { _integral = {}; }

  // The safety filter runs between these two.
  Vec nominal_acceleration(const Setpoint &setpoint, const BodyState &state, double dt_s);
  Vec thrust_for(const Vec &acceleration_ned, double dt_s);

private:
  Vec _position_p, _velocity_p, _velocity_i, _velocity_d;
  double _max_level_m_s, _max_up_m_s, _max_down_m_s, _derivative_hz;
  double _hover, _min_thrust, _max_thrust, _level_reserve, _max_tilt_rad;

  Vec _integral{}, _smooth_velocity{}, _error{}, _nominal{};
};

class AttitudeLoop {
public:
  explicit AttitudeLoop(const std::vector<Rotor> &rotors);
  void configure(const ParameterMap &parameters);
  void reset() { _integral = {}; }

  // One output from 0 to 1 for each rotor.
  std::vector<double> outputs(const AttitudeTarget &target, const BodyState &state, double dt_s);

private:
  Vec rate_setpoint(const AttitudeTarget &target, const BodyState &state) const;
  std::vector<double> mix(const Vec &torque, double thrust) const;

  // Each rotor's torque for a newton of thrust. The yaw is a share of the largest.
  std::vector<Vec> _levers;
  Vec _attitude_p, _max_rate_rad_s, _rate_p, _rate_i, _rate_d;
  double _yaw_weight;

  Vec _integral{}, _gyro{}, _gyro_slow{};
};

} // namespace sim

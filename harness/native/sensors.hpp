// The IMU, compass, barometer and GPS that PX4 is given, as its HIL_* messages.
#pragma once

#include <stdint.h>

#include <deque>
#include <random>
#include <string>

#include "rigid_body.hpp"

namespace sim {

constexpr double kHomeLatitudeDeg = 47.397742, kHomeLongitudeDeg = 8.545594, kHomeAltitudeM = 488;

// One standard deviation of each sensor's noise. rigs/px4/_noise.py has the real values. The
// defaults are the least with which PX4 does not take a sensor for a dead one.
struct Noise {
  double force_m_s2 = 0.007, rate_rad_s = 0.0009, pressure_hpa = 0.003;
  Vec shake_m_s2{}, shake_rad_s{}; // in flight
  Vec field_gauss{{0.0005, 0.0005, 0.0005}}, position_m{}, velocity_m_s{};
  uint16_t level_error_cm = 30, vertical_error_cm = 30; // that the GPS reports
};

class Gps {
public:
  void drift(const Vec &bias_ned_m_s, double step_s);
  void set_down_error(double error_m) { _position_error_m[2] = error_m; }

  // To be asked at every step. The payload of a HIL_GPS, or nothing if no fix is due.
  std::string due(uint64_t time_us, const BodyState &truth);

  double delay_s = 0; // infinite: no fix comes
  bool is_steady = false; // the position has no noise meanwhile
  Noise noise;
  std::mt19937_64 random;

private:
  std::deque<std::pair<uint64_t, BodyState>> _past;
  uint64_t _last_fix_us = 0;
  Vec _position_error_m{}, _velocity_error_m_s{};
};

class Sensors {
public:
  Sensors(uint64_t seed, const Noise &noise);

  // Whole frames. The IMU comes last, because it moves PX4's clock and starts the control step.
  std::string readings(uint64_t time_us, const RigidBody &body);

  Gps gps;

private:
  std::string imu(uint64_t time_us, const RigidBody &body);
  float noisy(double value, double spread) { return float(value + spread * _normal(_random)); }

  double shake(double spread, double &last);

  Noise _noise;
  Vec _last_force_draw{}, _last_rate_draw{};
  std::mt19937_64 _random;
  std::normal_distribution<double> _normal;
  Vec _held_back_m_s2{};
  uint8_t _sequence = 0;
};

} // namespace sim

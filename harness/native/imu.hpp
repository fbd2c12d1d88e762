// The IMU, compass and barometer that PX4 is given, as the payload of a HIL_SENSOR message.
#pragma once

#include <stdint.h>

#include <random>
#include <string>

#include "rigid_body.hpp"

namespace sim {

class Imu {
public:
  Imu(uint64_t seed, double home_altitude_m, Vec field_ned_gauss)
      : _random(seed), _home_altitude_m(home_altitude_m), _field_ned_gauss(field_ned_gauss) {}

  std::string payload(uint64_t time_us, const RigidBody &body);

private:
  float noisy(double value, double spread) { return float(value + spread * _normal(_random)); }

  std::mt19937_64 _random;
  std::normal_distribution<double> _normal;
  double _home_altitude_m;
  Vec _field_ned_gauss;
};

} // namespace sim

#include "imu.hpp"

#include <cmath>

namespace sim {
namespace {

// PX4 takes a sensor that never changes for a dead one.
constexpr double kNoiseMS2 = 0.007, kNoiseRadS = 0.0009, kNoiseGauss = 0.0005, kNoiseHpa = 0.003;
constexpr uint64_t kSlowSensorsUs = 20000;
constexpr uint32_t kImuFields = 0x3F, kAllFields = 0x1BFF;

struct __attribute__((packed)) HilSensor {
  uint64_t time_us;
  float force[3], rate[3], field[3], pressure_hpa, airspeed_hpa, pressure_altitude_m, celsius;
  uint32_t fields;
  uint8_t id;
};

} // namespace

std::string Imu::payload(uint64_t time_us, const RigidBody &body) {
  HilSensor reading{time_us, {}, {}, {}, 0, 0, 0, 15.f, kImuFields, 0};
  for (int axis = 0; axis < 3; ++axis) {
    reading.force[axis] = noisy(body.specific_force_frd_m_s2[axis], kNoiseMS2);
    reading.rate[axis] = noisy(body.state.rate_frd_rad_s[axis], kNoiseRadS);
  }
  if (time_us % kSlowSensorsUs == 0) {
    const Vec field = body.state.ned_from_body().inverse() * _field_ned_gauss;
    for (int axis = 0; axis < 3; ++axis) {
      reading.field[axis] = noisy(field[axis], kNoiseGauss);
    }
    const double altitude_m = _home_altitude_m - body.state.position_ned_m[2];
    reading.pressure_hpa = noisy(1013.25 * std::pow(1 - 2.25577e-5 * altitude_m, 5.25588), kNoiseHpa);
    reading.fields = kAllFields;
  }
  return {reinterpret_cast<const char *>(&reading), sizeof reading};
}

} // namespace sim

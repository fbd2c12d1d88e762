#include "sensors.hpp"

#include <cmath>
#include <utility>

#include "wire.hpp"

namespace sim {
namespace {

constexpr double kMostFeltMS2 = 50;
constexpr Vec kFieldNedGauss{{0.2157, 0.0113, 0.431}}; // at home, as in PX4's table
constexpr uint64_t kSlowSensorsUs = 20000, kGpsUs = 100000, kLongestDelayUs = 1400000;
constexpr uint32_t kImuFields = 0x3F, kAllFields = 0x1BFF;
constexpr double kMetresPerDeg = 6371000 * M_PI / 180;

#pragma pack(push, 1)
struct Geodetic {
  int32_t latitude_e7, longitude_e7, altitude_mm;
};

struct HilSensor {
  static constexpr uint8_t kId = 107, kCrcExtra = 108;
  uint64_t time_us;
  float force[3], rate[3], field[3], pressure_hpa, airspeed_hpa, pressure_altitude_m, celsius;
  uint32_t fields;
};

struct HilGps {
  static constexpr uint8_t kId = 113, kCrcExtra = 124;
  uint64_t time_us;
  Geodetic place;
  uint16_t level_error_cm, vertical_error_cm, speed_cm_s;
  std::array<int16_t, 3> velocity_cm_s;
  uint16_t course_cdeg;
  uint8_t fix, satellites;
};

struct HilStateQuaternion {
  static constexpr uint8_t kId = 115, kCrcExtra = 4;
  uint64_t time_us;
  float attitude[4], rate[3];
  Geodetic place;
  std::array<int16_t, 3> velocity_cm_s;
  uint16_t airspeeds[2];
  std::array<int16_t, 3> force_milli_g;
};
#pragma pack(pop)

template <typename Message> std::string bytes_of(const Message &message) {
  return {reinterpret_cast<const char *>(&message), sizeof message};
}

std::array<int16_t, 3> scaled(const Vec &v, double scale) {
  const auto part = [&](int i) { return int16_t(std::lround(cbf::clamped(v[i] * scale, -32767., 32767.))); };
  return {part(0), part(1), part(2)};
}

Geodetic geodetic(const Vec &ned_m) {
  const double east_m_per_deg = kMetresPerDeg * std::cos(kHomeLatitudeDeg * M_PI / 180);
  return {int32_t(std::lround((kHomeLatitudeDeg + ned_m[0] / kMetresPerDeg) * 1e7)),
          int32_t(std::lround((kHomeLongitudeDeg + ned_m[1] / east_m_per_deg) * 1e7)),
          int32_t(std::lround((kHomeAltitudeM - ned_m[2]) * 1e3))};
}

// Only for the ULog.
std::string truth(uint64_t time_us, const RigidBody &body) {
  const auto &[position, velocity, q, rate] = body.state;
  return bytes_of(HilStateQuaternion{time_us,
                                     {float(q[0]), float(q[1]), float(q[2]), float(q[3])},
                                     {float(rate[0]), float(rate[1]), float(rate[2])},
                                     geodetic(position),
                                     scaled(velocity, 100),
                                     {},
                                     scaled(body.specific_force_frd_m_s2, 1000 / kGravity)});
}

} // namespace

void Gps::drift(const Vec &bias_ned_m_s, double step_s) {
  _position_error_m = _position_error_m + bias_ned_m_s * step_s;
  _velocity_error_m_s = bias_ned_m_s;
}

std::string Gps::due(uint64_t time_us, const BodyState &truth) {
  _past.emplace_front(time_us, truth);
  if (time_us / kGpsUs == _last_fix_us / kGpsUs) {
    return {};
  }
  _last_fix_us = time_us;
  while (time_us - _past.back().first > kLongestDelayUs) {
    _past.pop_back();
  }
  if (std::isinf(delay_s)) {
    return {};
  }
  auto then = _past.begin();
  while (then + 1 != _past.end() && time_us - then->first < delay_s * 1e6 - 1) {
    ++then;
  }
  Vec position = then->second.position_ned_m + _position_error_m;
  Vec velocity = then->second.velocity_ned_m_s + _velocity_error_m_s;
  std::normal_distribution<double> normal;
  for (int axis = 0; axis < 3; ++axis) {
    const double scatter_m = noise.position_m[axis] * normal(random);
    position[axis] += is_steady ? 0 : scatter_m;
    velocity[axis] += noise.velocity_m_s[axis] * normal(random);
  }
  const double course_deg = std::atan2(-velocity[1], -velocity[0]) * 180 / M_PI + 180;
  constexpr uint8_t kFix3d = 3, kSatellites = 16;
  return bytes_of(HilGps{time_us, geodetic(position), noise.level_error_cm, noise.vertical_error_cm,
                         uint16_t(std::lround(100 * std::hypot(velocity[0], velocity[1]))),
                         scaled(velocity, 100), uint16_t(std::lround(course_deg * 100) % 36000),
                         kFix3d, kSatellites});
}

Sensors::Sensors(uint64_t seed, const Noise &noise) : _noise(noise), _random(seed) {
  gps.noise = noise;
  gps.random.seed(~seed);
}

std::string Sensors::readings(uint64_t time_us, const RigidBody &body) {
  std::string frames;
  const auto add = [&](uint8_t id, uint8_t crc_extra, const std::string &payload) {
    if (!payload.empty()) {
      frames += pack_frame(id, crc_extra, _sequence++, {253, 158}, payload);
    }
  };
  add(HilGps::kId, HilGps::kCrcExtra, gps.due(time_us, body.state));
  if (time_us % kSlowSensorsUs == 0) {
    add(HilStateQuaternion::kId, HilStateQuaternion::kCrcExtra, truth(time_us, body));
  }
  add(HilSensor::kId, HilSensor::kCrcExtra, imu(time_us, body));
  return frames;
}

// A frame that vibrates stays where it is, so the samples of a vibration add up to nothing.
double Sensors::shake(double spread, double &last) {
  const double draw = spread > 0 ? spread * M_SQRT1_2 * _normal(_random) : 0;
  return draw - std::exchange(last, draw);
}

std::string Sensors::imu(uint64_t time_us, const RigidBody &body) {
  HilSensor reading{time_us, {}, {}, {}, 0, 0, 0, 15.f, kImuFields};
  for (int axis = 0; axis < 3; ++axis) {
    // A rigid touchdown lasts one step, and would clip. The mount passes it on over several.
    const double force = body.specific_force_frd_m_s2[axis] + _held_back_m_s2[axis];
    const double felt = cbf::clamped(force, -kMostFeltMS2, kMostFeltMS2);
    _held_back_m_s2[axis] = force - felt;
    const double jolt = shake(body.on_floor ? 0 : _noise.shake_m_s2[axis], _last_force_draw[axis]);
    const double twist = shake(body.on_floor ? 0 : _noise.shake_rad_s[axis], _last_rate_draw[axis]);
    reading.force[axis] = noisy(felt + jolt, _noise.force_m_s2);
    reading.rate[axis] = noisy(body.state.rate_frd_rad_s[axis] + twist, _noise.rate_rad_s);
  }
  if (time_us % kSlowSensorsUs == 0) {
    const Vec field = body.state.ned_from_body().inverse() * kFieldNedGauss;
    for (int axis = 0; axis < 3; ++axis) {
      reading.field[axis] = noisy(field[axis], _noise.field_gauss[axis]);
    }
    const double altitude_m = kHomeAltitudeM - body.state.position_ned_m[2];
    const double pressure_hpa = 1013.25 * std::pow(1 - 2.25577e-5 * altitude_m, 5.25588);
    reading.pressure_hpa = noisy(pressure_hpa, _noise.pressure_hpa);
    reading.fields = kAllFields;
  }
  return bytes_of(reading);
}

} // namespace sim

// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// What one whole frame shows of the level at which the vehicle flies, and of a ceiling over it.
#pragma once

#include "obstacles.hpp"

namespace cbf {

class Sight {
public:
  static constexpr float kNarrowestDeg = 5.f, kWidestDeg = 45.f; // the widest bounds the time

  // Returns false if the camera was pitched too far to see that level.
  bool take(const Obstacles &obstacles, const Rot3 &ned_from_body, float half_angle_deg,
            float range_m);
  void look_for_ceiling(const Obstacles &obstacles);

  // Places are north and east of the vehicle, in metres.
  CBF_INLINE bool shows_free(float north_m, float east_m) const {
    const Bearing b = bearing(north_m, east_m);
    return b.sector >= 0.f && b.sector < kSectors &&
           b.range_m < lesser(_range_m, _free_m[static_cast<int>(b.sector)]);
  }
  CBF_INLINE bool is_in_lane(float north_m, float east_m, float length_m, float half_width_m) const {
    const float ahead_m = north_m * _nose_ned[0] + east_m * _nose_ned[1];
    return ahead_m > 0.f && ahead_m < length_m &&
           fabsf(east_m * _nose_ned[0] - north_m * _nose_ned[1]) < half_width_m;
  }
  void advance(const Vec3 &travel_ned) { _eye_ned = _eye_ned - travel_ned; }
  // A corner of the fan, for `side` from -1 to 1.
  Vec3 rim_ned(float side) const;
  const Vec3 &eye_ned() const { return _eye_ned; }
  // A lower point hides nothing at this level, and the vehicle passes it only by the stand-off.
  CBF_INLINE static bool is_level(const Vec3 &point_ned) {
    return point_ned[2] >= -kOverheadM && point_ned[2] <= kBelowM;
  }

  // The lowest point that hangs over free space. Infinitely high if nothing does.
  const Vec3 &ceiling_ned() const { return _ceiling_ned; }
  bool would_show_ceiling(float above_m) const;

private:
  static constexpr int kSectors = 32;
  static constexpr float kOverheadM = 0.6f, kBelowM = 0.05f;

  struct Bearing {
    float sector; // from 0 to kSectors within the view
    float range_m;
  };

  CBF_INLINE Bearing bearing(float north_m, float east_m) const {
    const float north = north_m - _eye_ned[0], east = east_m - _eye_ned[1];
    if (north * _nose_ned[0] + east * _nose_ned[1] <= 1e-3f) {
      return {-1e3f, 0.f};
    }
    const float range_m = sqrtf(north * north + east * east);
    const float sine = (east * _nose_ned[0] - north * _nose_ned[1]) / range_m;
    return {0.5f * kSectors + sine * _sectors_per_sine, range_m};
  }
  CBF_OWN_FRAME void cast_shadow(const Vec3 &point_ned);
  CBF_OWN_FRAME bool hangs_over(const Vec3 &point_ned) const;

  Vec3 _eye_ned{}, _nose_ned{};
  float _half_angle_rad = 0.f, _sectors_per_sine = 0.f, _range_m = 0.f;
  float _free_m[kSectors]{};
  Vec3 _ceiling_ned{};
};

// The camera sees a ceiling only well ahead, so one that it sees is taken to reach overhead.
class Ceiling {
public:
  void note(const Sight &sight);
  void advance(const Vec3 &travel_ned, float dt_s);
  void age(float dt_s) { _life_s -= dt_s; }
  void clear() { _life_s = 0.f; }

  bool is_known() const { return _life_s > 0.f; }
  float above_m() const { return -_point_ned[2]; }

private:
  Vec3 _point_ned{};      // where it was last seen
  float _nearest_m = 0.f; // that the vehicle has since come to being under that point
  float _life_s = 0.f;
  bool _is_missed = false; // the last frame would have shown it, and did not
};

} // namespace cbf

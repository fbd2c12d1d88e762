// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "sight.hpp"

namespace cbf {
namespace {

constexpr float kRadPerDeg = 0.017453293f;
constexpr float kUpwardSlope = 0.36f; // the camera sees at least 20 degrees up and down
// A point stands for a whole bin of the sender's, and may lie anywhere in it.
constexpr float kShadowRad = 0.1f;
constexpr float kShortOfPointM = 0.1f;
constexpr float kOverhangM = 0.6f; // of free space beyond a point, for it to hang over that
constexpr int kCeilingPoints = 4;
constexpr float kCeilingLifeS = 10.f, kSameCeilingM = 0.15f, kLeftBehindM = 2.5f;
constexpr float kBeneathM = 1.5f, kBeneathAgeing = 1.f / 3;

} // namespace

bool Sight::take(const Obstacles &obstacles, const Rot3 &ned_from_body, float half_angle_deg,
                 float range_m) {
  const Motion &since = obstacles.since_frame();
  const Vec3 nose = ned_from_body * since.turn.column(0);
  if (!(fabsf(nose[2]) < kUpwardSlope)) {
    return false;
  }
  _eye_ned = ned_from_body * since({});
  _nose_ned = Vec3{{nose[0], nose[1], 0.f}} * (1.f / sqrtf(1.f - nose[2] * nose[2]));
  _half_angle_rad = clamped(half_angle_deg, +kNarrowestDeg, +kWidestDeg) * kRadPerDeg;
  _sectors_per_sine = 0.5f * kSectors / sinf(_half_angle_rad);
  _range_m = range_m;

  for (float &free_m : _free_m) {
    free_m = INFINITY;
  }
  obstacles.for_frame_ned([&](const Vec3 &point) {
    if (is_level(point)) {
      cast_shadow(point);
    }
  });
  return true;
}

void Sight::look_for_ceiling(const Obstacles &obstacles) {
  int hanging = 0;
  Vec3 lowest{{0.f, 0.f, -INFINITY}};
  obstacles.for_frame_ned([&](const Vec3 &point) {
    if (point[2] < -kOverheadM && hangs_over(point)) {
      ++hanging;
      lowest = point[2] > lowest[2] ? point : lowest;
    }
  });
  _ceiling_ned = hanging >= kCeilingPoints ? lowest : Vec3{{0.f, 0.f, -INFINITY}};
}

void Sight::cast_shadow(const Vec3 &point_ned) {
  const Bearing b = bearing(point_ned[0], point_ned[1]);
  const float width = kShadowRad * _sectors_per_sine;
  const int end = lesser(static_cast<int>(b.sector + width + 0.5f), int{kSectors});
  for (int i = greater(static_cast<int>(b.sector - width + 0.5f), 0); i < end; ++i) {
    _free_m[i] = lesser(_free_m[i], b.range_m - kShortOfPointM);
  }
}

// Only in the middle of the view: in a roll, its corners see what its level row does not.
bool Sight::hangs_over(const Vec3 &point_ned) const {
  const Bearing b = bearing(point_ned[0], point_ned[1]);
  return fabsf(b.sector - 0.5f * kSectors) < 0.35f * kSectors && b.range_m < _range_m &&
         _free_m[static_cast<int>(b.sector)] > b.range_m + kOverhangM;
}

Vec3 Sight::rim_ned(float side) const {
  const Vec3 right{{-_nose_ned[1], _nose_ned[0], 0.f}};
  const float sine = sinf(side * _half_angle_rad);
  return _eye_ned + (_nose_ned * sqrtf(1.f - sine * sine) + right * sine) * _range_m;
}

bool Sight::would_show_ceiling(float above_m) const {
  return lesser(_range_m, _free_m[kSectors / 2] - kOverhangM) * kUpwardSlope > above_m;
}

void Ceiling::note(const Sight &sight) {
  const bool is_seen = -sight.ceiling_ned()[2] < (is_known() ? above_m() + kSameCeilingM : INFINITY);
  if (is_seen) {
    _point_ned = sight.ceiling_ned();
    _nearest_m = INFINITY;
    _life_s = kCeilingLifeS;
  }
  _is_missed = !is_seen && sight.would_show_ceiling(above_m());
}

// It is forgotten only while the camera looks at where it would go on, and sees none. Facing a
// near wall tells nothing.
void Ceiling::advance(const Vec3 &travel_ned, float dt_s) {
  if (!is_known()) {
    return;
  }
  _point_ned = _point_ned - travel_ned;
  const float away_m = norm(level(_point_ned));
  _nearest_m = lesser(_nearest_m, away_m);
  if (_is_missed) {
    _life_s -= away_m < kBeneathM ? kBeneathAgeing * dt_s : dt_s;
  }
  if (!(above_m() > 0.f) || (_is_missed && away_m > _nearest_m + kLeftBehindM)) {
    clear();
  }
}

} // namespace cbf

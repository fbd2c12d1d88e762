// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "pilot.hpp"

namespace cbf {
namespace {

constexpr float kCentredMS = 0.1f;
constexpr float kHoldBelowMS = 0.3f, kHoldGainPerS = 0.7f, kFarthestHoldM = 1.f;
constexpr float kNoWayMS = 0.1f, kNoWayShare = 0.25f, kHeldS = 1.5f;
constexpr float kInsistS = 1.f;

} // namespace

void Pilot::heed(const Request &request, const Vec3 &velocity_ned, const Vec3 &travel_ned, float dt_s,
                 bool must_hold) {
  _asked_ned = level(request.velocity_ned);
  const float asked_m_s = norm(_asked_ned);
  _is_centred = asked_m_s < kCentredMS;

  // A pilot who presses on has not noticed that the guard is gone. One who lets go has.
  const bool has_let_go = _is_centred && request.control != Control::Mission;
  _may_creep = must_hold && (_may_creep || has_let_go || request.control == Control::Homeward);

  const bool is_holding = must_hold && !is_creeping() && norm(level(velocity_ned)) < kHoldBelowMS;
  _hold_error_ned = is_holding ? limited(_hold_error_ned + level(travel_ned), kFarthestHoldM) : Vec3{};

  const float way_m_s = lesser(kNoWayMS, kNoWayShare * asked_m_s);
  const bool makes_no_way = !_is_centred && velocity_ned.dot(_asked_ned) < way_m_s * asked_m_s;
  _held_s = makes_no_way ? _held_s + dt_s : 0.f;

  const float asked_down_m_s = request.velocity_ned[2];
  if (request.control != Control::Sticks || !_is_centred || !(asked_down_m_s > kCentredMS)) {
    _held_up_s = 0.f;
  } else if (!insists_on_landing()) {
    _held_up_s = velocity_ned[2] < kNoWayMS ? _held_up_s + dt_s : 0.f;
  }
}

Vec3 Pilot::creep_ned(float most_m_s) const {
  return is_creeping() ? limited(_asked_ned, most_m_s) : _hold_error_ned * -kHoldGainPerS;
}

bool Pilot::is_held() const { return _held_s > kHeldS; }

bool Pilot::insists_on_landing() const { return _held_up_s > kInsistS; }

} // namespace cbf

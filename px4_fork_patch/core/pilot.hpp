// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// What the pilot may still do when the filter cannot guard, and what the pilot is told.
// docs/filter.md has the table of these states.
#pragma once

#include "vehicle.hpp"

namespace cbf {

enum class Condition : uint8_t {
  Guarding,
  HeldByObstacle,
  HeldByUnseen,
  Overpowered, // the wind takes nearly all that the clamp allows
  Blind,       // holds its place
  Creeping,
  Mistuned,    // the parameters admit no answer, which is flown like a dead camera
  NoVelocity,  // brakes briefly, and then lets every command through
  BackingHome, // Return asks for a way that the camera does not face, and creeps along it
};

class Pilot {
public:
  // Call it once in each step in the air. `request` is in the same frame as the other vectors.
  CBF_OWN_FRAME void heed(const Request &request, const Vec3 &velocity_ned, const Vec3 &travel_ned,
                          float dt_s, bool must_hold);
  void forget() { *this = {}; }

  // The level velocity that the filter flies while it must hold.
  Vec3 creep_ned(float most_m_s) const;
  bool is_creeping() const { return _may_creep && !_is_centred; }
  // For a while now, the vehicle has made no way where the pilot asks it to go.
  bool is_held() const;
  float held_s() const { return _held_s; }
  bool is_centred() const { return _is_centred; }
  // The pilot has kept the throttle down over something, and so means to land on it.
  bool insists_on_landing() const;
  const Vec3 &asked_ned() const { return _asked_ned; }

private:
  Vec3 _asked_ned{}, _hold_error_ned{};
  float _held_s = 0.f, _held_up_s = 0.f;
  bool _is_centred = true, _may_creep = false;
};

} // namespace cbf

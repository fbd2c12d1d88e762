// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// The hardened safety filter: the stopping rule or the paper's QP, and defined behaviour when its
// inputs are bad.
#pragma once

#include "interface.hpp"
#include "obstacles.hpp"
#include "pilot.hpp"
#include "qp.hpp"
#include "seen_space.hpp"
#include "steady_frame.hpp"
#include "stopping.hpp"
#include "strays.hpp"
#include "view.hpp"
#include "wind.hpp"

namespace cbf {

// Each control step calls observe(), then add() for every chunk that arrived, then filter().
// Within the class, "ned" is the steady frame, which does not turn when the heading is reset.
class SafetyFilter {
public:
  SafetyFilter() { configure({}); }

  void configure(const Parameters &parameters);
  void observe(const VehicleState &state);
  void add(const Chunk &chunk);
  Vec3 filter(const Vec3 &nominal_ned);

  const Debug &debug() const { return _debug; }
  Condition condition() const;
  // Without empty frames, a clear view looks like a dead camera.
  bool has_had_an_empty_frame() const { return _has_had_an_empty_frame; }

private:
  CBF_OWN_FRAME void advance(const VehicleState &state, float dt_s);
  CBF_OWN_FRAME void follow_velocity(const VehicleState &state, const Rot3 &attitude, float dt_s);
  CBF_OWN_FRAME Vec3 follow_position(const VehicleState &state, const Vec3 &summed_ned, bool is_gap);
  CBF_OWN_FRAME void move_maps(const Rot3 &before, const Vec3 &summed_ned, const Vec3 &travel_ned,
                               float dt_s);
  void forget_maps();
  CBF_OWN_FRAME bool look();

  CBF_OWN_FRAME bool lets_through(const Vec3 &nominal_ned);
  CBF_OWN_FRAME void heed_pilot();
  CBF_OWN_FRAME Vec3 hold_or_creep() const;
  CBF_OWN_FRAME void pose_problem();
  CBF_OWN_FRAME void pose_rows();
  CBF_OWN_FRAME void stop_in_time(Solution &solution);
  CBF_OWN_FRAME bool way_ahead_looks_free();
  CBF_OWN_FRAME Vec3 follow(const Solution &solution);

  bool is_blind() const;
  bool must_hold() const { return is_blind() || _velocity_is_lost || _is_backing_home; }
  bool is_adrift() const { return _velocity_is_lost && !(_braking_s > 0.f) && !_is_unattended; }
  bool is_asked_way_in_view() const;
  bool stops_in_time() const;
  bool keeps_to_seen_space() const;

  Parameters _parameters;
  View _view;

  SteadyFrame _frame;
  VehicleState _state{0, Rot3::identity(), {}, true}; // its position alone is in PX4's own frame
  bool _state_valid = false;
  float _dt_s = 0.f;
  Vec3 _travel_ned{};
  float _silence_s = INFINITY; // since the last usable chunk
  float _unsighted_s = 0.f;    // in the air, since the last whole frame
  bool _has_had_an_empty_frame = false;
  float _pressed_s = 0.f; // for how long it has pushed down in full without sinking
  Wind _wind;
  Pilot _pilot;

  bool _engaged = false;
  Vec3 _nominal_ned{}, _input_ned{}, _output_ned{};
  Problem _problem{}; // here, because the work queue's stack is small
  Debug _debug{};
  Obstacles _obstacles;

  bool _velocity_is_lost = false, _is_unattended = false, _is_backing_home = false;
  float _braking_s = 0.f;    // that are left, once the velocity is lost
  float _floor_down_m = NAN; // the position estimate when it last stood
  bool _has_lifted = false;
  Vec3 _velocity_frd{};
  float _held_s = 0.f;       // by unseen space, with the way ahead looking free
  float _step_back_s = 0.f;  // that are left
  bool _has_new_sight = false;
  Sight _sight;
  Ceiling _ceiling;
  SeenSpace _seen;
  Stopping _stopping;
  Strays _strays;
};

} // namespace cbf

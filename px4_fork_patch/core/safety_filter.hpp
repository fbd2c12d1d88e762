// The hardened safety filter: the stopping rule or the paper's QP, and defined behaviour when its
// inputs are bad.
#pragma once

#include "interface.hpp"
#include "obstacles.hpp"
#include "qp.hpp"
#include "seen_space.hpp"
#include "stopping.hpp"
#include "strays.hpp"
#include "view.hpp"

namespace cbf {

constexpr Vec3 kNowhere{{NAN, NAN, NAN}};

struct VehicleState {
  uint64_t time_us;
  Rot3 ned_from_body;
  Vec3 velocity_ned;
  bool landed;
  Vec3 position_ned = kNowhere;
  bool is_landing = false; // by the autopilot's own Land mode
};

// Each control step calls observe(), then add() for every chunk that arrived, then filter().
class SafetyFilter {
public:
  SafetyFilter() { configure({}); }

  void configure(const Parameters &parameters);
  void observe(const VehicleState &state);
  void add(const Chunk &chunk);
  Vec3 filter(const Vec3 &nominal_ned);

  const Debug &debug() const { return _debug; }

private:
  Vec3 brake_and_hold(const Vec3 &nominal_ned) const;
  CBF_OWN_FRAME void pose_problem(const Vec3 &nominal_ned);
  CBF_OWN_FRAME Vec3 follow(const Solution &solution, const Vec3 &nominal_ned);
  bool camera_is_dead() const;
  bool must_hold() const { return camera_is_dead() || _velocity_is_lost; }

  bool stops_in_time() const;
  bool keeps_to_seen_space() const;
  CBF_OWN_FRAME void advance(const VehicleState &state, const Vec3 &velocity_ned, float dt_s);
  CBF_OWN_FRAME Vec3 reckoned_velocity_ned(const VehicleState &state, float dt_s) const;
  CBF_OWN_FRAME bool look();
  CBF_OWN_FRAME void pose_rows();
  CBF_OWN_FRAME void stop_in_time(Solution &solution);
  CBF_OWN_FRAME bool way_ahead_looks_free();

  Parameters _parameters;
  View _view;

  VehicleState _state{0, Rot3::identity(), {}, true};
  bool _state_valid = false;
  float _silence_s = INFINITY; // since the last usable chunk
  Vec3 _hold_error_ned{};
  float _pressed_s = 0.f; // for how long it has pushed down in full without sinking

  bool _engaged = false;
  Vec3 _input_ned{};
  Vec3 _output_ned{};
  Problem _problem{}; // here, because the work queue's stack is small
  Debug _debug{};
  Obstacles _obstacles;

  bool _velocity_is_lost = false;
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

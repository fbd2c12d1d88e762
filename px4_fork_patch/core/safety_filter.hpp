// The hardened safety filter: the paper's QP, and defined behaviour when its inputs are bad.
#pragma once

#include "interface.hpp"
#include "obstacles.hpp"
#include "qp.hpp"
#include "view.hpp"

namespace cbf {

constexpr Vec3 kNowhere{{NAN, NAN, NAN}};

struct VehicleState {
  uint64_t time_us;
  Rot3 ned_from_body;
  Vec3 velocity_ned;
  bool landed;
  Vec3 position_ned = kNowhere;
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
};

} // namespace cbf

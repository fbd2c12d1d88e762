// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "safety_filter.hpp"

#include "barrier.hpp"

namespace cbf {
namespace {

// PX4 asks for 100 m/s^2 downward to cut the thrust on the ground.
constexpr float kZeroThrustMS2 = 50.f;
// After a longer gap between calls, dead reckoning cannot place the stored points.
constexpr float kLongestStepS = 0.2f;
constexpr float kPositionJumpM = 0.05f; // in one step, beyond what the velocity explains
constexpr float kHoldVelocityGain = 3.f; // 1/s
constexpr float kHoldBelowMS = 0.3f;
constexpr float kTouchdownS = 0.6f; // in the air, it would long since be sinking
// Without a velocity estimate it brakes for this long at most, or until it has all but stopped.
constexpr float kLongestBrakingS = 2.f, kStoppedMS = 0.02f;
constexpr float kLongestUnsightedS = 5.f; // chunks come, but never a whole frame
constexpr float kStuckS = 8.f;            // longer than PX4 takes to turn the nose round
constexpr float kOverpoweredShare = 0.9f; // of the clamp
constexpr float kMostAskedMS = 100.f;     // keeps squares far from overflow
constexpr float kBelowFromM = 0.4f;
constexpr float kOverFloorM = 0.5f; // higher than the vehicle stood: lower points are the floor
constexpr float kLiftedM = 0.8f;    // until then, the floor fills the view
constexpr float kLandingLevelM = 0.05f;
constexpr float kHeldS = 0.4f, kPushingMS2 = 0.2f;
constexpr float kStepBackShare = 0.6f, kLookAheadShare = 0.9f; // of the clearing distance

// The largest bound that can be met by accelerating straight along the normal. Meeting a larger
// one would put every axis at its limit, however little that axis helps.
float reach_along(const Vec3 &normal, const Vec3 &limit) {
  float steepest = 0.f;
  for (int axis = 0; axis < 3; ++axis) {
    steepest = greater(steepest, fabsf(normal[axis]) / limit[axis]);
  }
  return steepest > 0.f ? normal.dot(normal) / steepest : 0.f;
}

} // namespace

void SafetyFilter::configure(const Parameters &parameters) {
  _parameters = parameters;
  _view.set_half_angle(parameters.fov_half_angle_deg);
  _seen.configure(parameters.epsilon, parameters.fov_half_angle_deg);
}

void SafetyFilter::observe(const VehicleState &state) {
  const Rot3 &attitude = state.ned_from_body;
  _state_valid = is_finite(attitude.row[0] + attitude.row[1] + attitude.row[2]);
  if (!_state_valid) {
    return;
  }
  const uint64_t elapsed_us = lesser<uint64_t>(state.time_us - _state.time_us, 1000000000);
  advance(state, static_cast<float>(static_cast<uint32_t>(elapsed_us)) * 1e-6f);
  const bool is_looking = _parameters.enabled && !state.landed && stops_in_time();
  _unsighted_s = is_looking && keeps_to_seen_space() ? _unsighted_s + _dt_s : 0.f;
  _obstacles.remember_waiting(is_looking && look());
}

void SafetyFilter::advance(const VehicleState &state, float dt_s) {
  const bool is_gap = dt_s > kLongestStepS, was_adrift = is_adrift();
  const Rot3 before = _state.ned_from_body;
  const Vec3 velocity_before = _state.velocity_ned;
  _dt_s = is_gap ? 0.f : dt_s;
  _frame.follow(state, before);
  _state.ned_from_body = _frame.from_ned(state.ned_from_body);
  follow_velocity(state, _state.ned_from_body, dt_s);

  if (is_gap || (was_adrift && !is_adrift())) {
    _obstacles.clear();
    forget_maps();
    _engaged = false;
  } else if (state.landed) {
    forget_maps();
  }
  const Vec3 &velocity = _state.velocity_ned;
  const Vec3 summed_ned = (velocity + (_frame.velocity_jumped() ? velocity : velocity_before)) * (0.5f * dt_s);
  _travel_ned = follow_position(state, summed_ned, is_gap);
  move_maps(before, summed_ned, _travel_ned, dt_s);

  _silence_s += dt_s;
  _pressed_s += dt_s;
  _held_s += dt_s;
  _step_back_s = greater(_step_back_s - dt_s, 0.f);
  _state.time_us = state.time_us;
  _state.landed = state.landed;
  _state.is_landing = state.is_landing;
  _state.request = state.request;
}

// While there is no estimate, the last known velocity is carried on by what the tilt does to it.
void SafetyFilter::follow_velocity(const VehicleState &state, const Rot3 &attitude, float dt_s) {
  const bool is_flying_on = !state.landed && dt_s <= kLongestStepS, was_lost = _velocity_is_lost;
  Vec3 &velocity = _state.velocity_ned;
  _velocity_is_lost = !(state.velocity_ned.dot(state.velocity_ned) < kMostAskedMS * kMostAskedMS);
  if (!_velocity_is_lost) {
    velocity = _frame.from_ned(state.velocity_ned);
    if (is_flying_on && !was_lost && !_frame.velocity_jumped()) {
      _wind.observe(attitude, velocity, dt_s);
    } else {
      _wind.restart_from(velocity);
    }
    // The time is earned back only slowly, or an estimate that comes and goes would keep braking.
    _braking_s = _state.landed ? kLongestBrakingS : lesser(_braking_s + dt_s, kLongestBrakingS);
  } else {
    const Vec3 slower = _wind.reckoned(velocity, attitude, dt_s);
    const bool may_guard = is_flying_on && stops_in_time();
    const bool is_braking = may_guard && _braking_s > 0.f && norm(slower) > kStoppedMS;
    _braking_s = is_braking ? _braking_s - dt_s : 0.f;
    // While PX4 descends blindly and nobody steers, to go on guarding overrules no pilot.
    _is_unattended = may_guard && state.request.control == Control::Homeward &&
                     norm(level(_nominal_ned)) < kPushingMS2;
    velocity = is_braking || _is_unattended ? slower : Vec3{};
    velocity[2] = fabsf(state.velocity_ned[2]) < kMostAskedMS ? state.velocity_ned[2] : 0.f;
  }
  if (state.landed) {
    _wind.forget();
  }
}

// Returns the step's travel. Over seconds the summed velocity drifts, so the maps follow the
// position estimate, but not its jumps.
Vec3 SafetyFilter::follow_position(const VehicleState &state, const Vec3 &summed_ned, bool is_gap) {
  const Vec3 moved_ned = _frame.from_ned(state.position_ned - _state.position_ned);
  const bool is_smooth = !_frame.position_jumped() && norm(moved_ned - summed_ned) < kPositionJumpM;
  if (state.landed) {
    _floor_down_m = state.position_ned[2];
  } else if (_frame.position_jumped() && !is_gap && is_finite(moved_ned[2])) {
    _floor_down_m += moved_ned[2] - summed_ned[2];
  }
  _state.position_ned = state.position_ned;
  return is_smooth ? moved_ned : summed_ned;
}

void SafetyFilter::move_maps(const Rot3 &before, const Vec3 &summed_ned, const Vec3 &travel_ned,
                             float dt_s) {
  const Rot3 &attitude = _state.ned_from_body;
  const Rot3 body_from_ned = attitude.inverse();
  const float height_m = _floor_down_m - _state.position_ned[2];
  _obstacles.remember_below(stops_in_time() ? kBelowFromM : INFINITY,
                            height_m > -kLiftedM ? height_m - kOverFloorM : INFINITY);
  const Motion motion{body_from_ned * before, body_from_ned * summed_ned};
  _obstacles.advance(_parameters.move_points ? motion : Motion::none(), attitude, travel_ned, dt_s);
  _seen.advance(travel_ned, dt_s, _parameters.seen_s);
  _sight.advance(travel_ned);
  _ceiling.advance(travel_ned, dt_s);
  if (_pilot.is_creeping()) {
    _ceiling.age(dt_s); // no camera will tell that it has ended, and Return must climb
  }
  _strays.advance(travel_ned);
  if (_engaged) {
    _view.advance(before, attitude, dt_s);
  } else {
    _view.forget_turn();
  }
}

void SafetyFilter::forget_maps() {
  _seen.clear();
  _ceiling.clear();
  _has_lifted = _has_new_sight = false;
  _unsighted_s = 0.f;
}

void SafetyFilter::add(const Chunk &chunk) {
  // A remembered point is only of use if it moves with the vehicle. On the ground the camera
  // sees the floor close by, which must not be carried into the flight.
  const bool remember = _parameters.move_points && !_state.landed;
  const int witnesses = _engaged && stops_in_time() ? _parameters.witnesses : 0;
  const Chunk &believed =
      witnesses > 0 ? _strays.screen(chunk, witnesses, _stopping, _obstacles, _state.ned_from_body) : chunk;
  if (_obstacles.add(believed, remember ? _parameters.memory_s : 0.f)) {
    _silence_s = 0.f;
  }
  _has_had_an_empty_frame = _has_had_an_empty_frame || chunk.num_points_total == 0;
}

Vec3 SafetyFilter::filter(const Vec3 &nominal_ned) {
  if (lets_through(nominal_ned)) {
    _engaged = false;
    _is_backing_home = false;
    _pilot.forget();
    return nominal_ned;
  }
  heed_pilot();
  pose_problem();
  Solution solution = solve_qp(_problem);
  if (stops_in_time()) {
    pose_rows();
    stop_in_time(solution);
  }
  return follow(solution);
}

bool SafetyFilter::lets_through(const Vec3 &nominal_ned) {
  // On the ground the clamp would hold the thrust too high for PX4 to see that it has landed.
  const bool is_pressed = nominal_ned[2] > _parameters.clamp_z &&
                          _output_ned[2] > 0.9f * _parameters.clamp_z &&
                          fabsf(_state.velocity_ned[2]) < kHoldBelowMS;
  _pressed_s = is_pressed ? _pressed_s : 0.f;
  _nominal_ned = _frame.from_ned(nominal_ned);

  // Without a valid state or command PX4 is already in its own failsafe, which must get through.
  return !_parameters.enabled || !_state_valid || is_adrift() || !is_finite(_nominal_ned) ||
         _state.landed || nominal_ned[2] > kZeroThrustMS2 || _pressed_s > kTouchdownS;
}

void SafetyFilter::heed_pilot() {
  Request request = _state.request;
  const Vec3 told_ned = _frame.from_ned(request.velocity_ned);
  for (int axis = 0; axis < 3; ++axis) {
    const float asked = is_finite(told_ned[axis]) ? told_ned[axis] : _nominal_ned[axis];
    request.velocity_ned[axis] = clamped(asked, -kMostAskedMS, kMostAskedMS);
  }
  // Near home, PX4 returns without turning the nose, and no pilot may be there to do that.
  const bool is_stuck = _is_backing_home || _pilot.held_s() > kStuckS;
  _is_backing_home = request.control == Control::Homeward && is_stuck &&
                     (_pilot.is_centred() || !is_asked_way_in_view());
  const bool is_unguarded = is_blind() || _is_backing_home || _debug.qp_fail;
  _pilot.heed(request, _state.velocity_ned, _travel_ned, _dt_s, is_unguarded);
}

bool SafetyFilter::is_asked_way_in_view() const {
  return !(_parameters.fov_half_angle_deg > 0.f) || _view.holds(_state.ned_from_body, _pilot.asked_ned());
}

Condition SafetyFilter::condition() const {
  if (_parameters.enabled && !_state.landed && _velocity_is_lost) {
    return Condition::NoVelocity;
  }
  if (!_engaged) {
    return Condition::Guarding;
  }
  if (_debug.qp_fail) {
    return Condition::Mistuned;
  }
  if (norm(_wind.push_ned()) > kOverpoweredShare * _parameters.clamp_xy) {
    return Condition::Overpowered;
  }
  if (is_blind()) {
    return _pilot.is_creeping() && _parameters.creep_m_s > 0.f ? Condition::Creeping : Condition::Blind;
  }
  if (_is_backing_home) {
    return Condition::BackingHome;
  }
  if (!_pilot.is_held()) {
    return Condition::Guarding;
  }
  return is_asked_way_in_view() ? Condition::HeldByObstacle : Condition::HeldByUnseen;
}

bool SafetyFilter::stops_in_time() const {
  return _parameters.brake_m_s2 > 0.f && _parameters.move_points;
}

bool SafetyFilter::keeps_to_seen_space() const {
  const Parameters &p = _parameters;
  return p.seen_s > 0.f && p.range_m > 0.f && p.fov_half_angle_deg > 0.f;
}

// A frame is too much work for one step. Returns whether this step had a share of it.
bool SafetyFilter::look() {
  const Parameters &p = _parameters;
  const bool is_whole = _obstacles.take_whole_frame();
  if (!keeps_to_seen_space()) {
    _seen.clear();
  }
  if (_seen.is_noting()) {
    _seen.go_on_noting(_sight);
    return true;
  }
  if (_has_new_sight) {
    _has_new_sight = false;
    _sight.look_for_ceiling(_obstacles);
    _ceiling.note(_sight);
    _has_lifted = _has_lifted || !(fabsf(_floor_down_m - _state.position_ned[2]) < kLiftedM);
    if (keeps_to_seen_space() && _has_lifted) {
      _seen.note(_sight, _obstacles);
    }
    return true;
  }
  const float range_m = p.range_m > 0.f ? lesser(p.range_m, +SeenSpace::kFarthestM) : INFINITY;
  const float half_angle_deg = p.fov_half_angle_deg > 0.f ? p.fov_half_angle_deg : 90.f;
  _has_new_sight = is_whole && _sight.take(_obstacles, _state.ned_from_body, half_angle_deg, range_m);
  _unsighted_s = _has_new_sight ? 0.f : _unsighted_s;
  return _has_new_sight;
}

void SafetyFilter::pose_rows() {
  const Vec3 *axes_frd = _state.ned_from_body.row; // north, east and down
  _stopping.begin(_parameters, _velocity_frd, axes_frd[2]);
  const bool is_landing = _state.is_landing || _velocity_is_lost || _pilot.insists_on_landing();
  _debug.h = _stopping.avoid(_obstacles.blocks(), _obstacles.block_count(),
                             is_landing ? kLandingLevelM : INFINITY);
  if (_parameters.keep_under_ceiling && _ceiling.is_known()) {
    _stopping.avoid_ceiling(_ceiling.above_m());
  }
  if (_pilot.is_creeping()) {
    return; // a blind vehicle would never leave the space that it has seen
  }
  const float gentleness = _view.gentleness();
  _seen.for_edge([&](float north_m, float east_m) {
    _stopping.avoid_unseen(axes_frd[0] * north_m + axes_frd[1] * east_m, gentleness);
  });
}

// Close to unseen space, the view is too narrow to clear a way through it. From a step back it is
// wide enough.
void SafetyFilter::stop_in_time(Solution &solution) {
  if (solution.status == Status::Invalid) {
    return;
  }
  const Vec3 &down = _state.ned_from_body.row[2];
  const auto flat = [&](const Vec3 &v) { return v - down * down.dot(v); };
  const float speed_m_s = _parameters.step_back_m_s;
  const bool is_pushing = speed_m_s > 0.f && !must_hold() && flat(_problem.nominal)[0] > kPushingMS2;
  _step_back_s = is_pushing ? _step_back_s : 0.f;

  Vec3 wanted = solution.acceleration;
  if (_step_back_s > 0.f) {
    const Vec3 error = Vec3{{-speed_m_s, 0.f, 0.f}} - _velocity_frd;
    wanted = wanted - flat(wanted) + flat(error) * kHoldVelocityGain;
  }
  solution.acceleration = _stopping.nearest_allowed(wanted);
  solution.status = is_finite(solution.acceleration) ? solution.status : Status::Invalid;
  for (int side = 0; side < 2 && _parameters.fov_half_angle_deg > 0.f; ++side) {
    const HalfSpace &row = _problem.fov[side];
    solution.slack[side] = greater(row.bound - row.normal.dot(solution.acceleration), 0.f);
  }

  const bool is_held = is_pushing && norm(flat(_velocity_frd)) < kHoldBelowMS &&
                       _stopping.is_held_by_unseen(solution.acceleration) && way_ahead_looks_free();
  _held_s = is_held ? _held_s : 0.f;
  if (_held_s > kHeldS) {
    _step_back_s = kStepBackShare * _seen.clearing_m() / speed_m_s;
  }
}

bool SafetyFilter::way_ahead_looks_free() {
  const float half_width_m = _parameters.epsilon, ahead_m = kLookAheadShare * _seen.clearing_m();
  const PointBlock *blocks = _obstacles.blocks();
  for (const PointBlock *b = blocks; b < blocks + _obstacles.block_count(); ++b) {
    if (any(b->alive() & (b->x > all(0.f)) & (b->x < all(ahead_m)) &
            (b->y * b->y + b->z * b->z < all(half_width_m * half_width_m)))) {
      return false;
    }
  }
  return true;
}

Vec3 SafetyFilter::follow(const Solution &solution) {
  const Rot3 body_from_ned = _state.ned_from_body.inverse();
  _debug.qp_fail = solution.status == Status::Invalid;
  const Vec3 safe_ned = _debug.qp_fail ? hold_or_creep() : _state.ned_from_body * solution.acceleration;
  _output_ned = _engaged ? low_pass(_output_ned, safe_ned, _parameters.lp_gain_out) : safe_ned;
  _engaged = is_finite(_input_ned) && is_finite(_output_ned);
  if (!_engaged) {
    _output_ned = safe_ned;
  }

  _debug.input_frd = body_from_ned * _input_ned;
  _debug.output_frd = body_from_ned * _output_ned;
  _debug.slack[0] = solution.slack[0];
  _debug.slack[1] = solution.slack[1];
  return _frame.to_ned(_output_ned);
}

bool SafetyFilter::is_blind() const {
  const float timeout_s = _parameters.camera_timeout_s;
  return (timeout_s > 0.f && _silence_s > timeout_s) || _unsighted_s > kLongestUnsightedS;
}

// The vertical command is kept, so that the vehicle can still land.
Vec3 SafetyFilter::hold_or_creep() const {
  const Vec3 wanted_ned = _velocity_is_lost ? Vec3{} : _pilot.creep_ned(greater(_parameters.creep_m_s, 0.f));
  const Vec3 push_ned = (wanted_ned - level(_state.velocity_ned)) * kHoldVelocityGain - _wind.push_ned();
  const float limit = _parameters.clamp_xy > 0.f ? _parameters.clamp_xy : Parameters{}.clamp_xy;
  return limited(push_ned, limit) + Vec3{{0.f, 0.f, is_finite(_input_ned) ? _input_ned[2] : _nominal_ned[2]}};
}

void SafetyFilter::pose_problem() {
  const Parameters &p = _parameters;
  const Rot3 body_from_ned = _state.ned_from_body.inverse();
  _input_ned = _engaged ? low_pass(_input_ned, _nominal_ned, p.lp_gain_in) : _nominal_ned;
  _problem.nominal = body_from_ned * (must_hold() ? hold_or_creep() : _input_ned);

  const Vec3 velocity_frd = body_from_ned * _state.velocity_ned;
  _velocity_frd = velocity_frd;
  // With the stopping rule, this problem only keeps the velocity in view.
  const Barrier barrier =
      stops_in_time()
          ? Barrier{p.gamma, 0.f, {}}
          : composite_barrier(_obstacles.blocks(), _obstacles.block_count(), velocity_frd, p);
  const View::Planes planes =
      stops_in_time() ? _view.open_planes(body_from_ned) : _view.planes(body_from_ned, barrier.h);
  const bool use_fov = p.fov_half_angle_deg > 0.f;
  _debug.h = barrier.h;
  _debug.h1 = use_fov ? planes.open[0].dot(velocity_frd) : 0.f;
  _debug.h2 = use_fov ? planes.open[1].dot(velocity_frd) : 0.f;
  const auto view_row = [&](const Vec3 &normal) {
    return HalfSpace{normal, -p.fov_alpha * normal.dot(velocity_frd)};
  };

  const Vec3 limit{{p.clamp_xy, p.clamp_xy, p.clamp_z}};
  const float needed = -barrier.lf - class_k(barrier.h, p.alpha);
  // A blind vehicle has no view to stay in, and must be free to hold its place.
  const bool keep_in_view = use_fov && !must_hold();
  _problem.weight = p.qp_gain;
  _problem.obstacle = {barrier.lg, lesser(reach_along(barrier.lg, limit), needed)};
  _problem.fov[0] = view_row(planes.narrowed[0]);
  _problem.fov[1] = view_row(planes.narrowed[1]);
  _problem.slack_cost = keep_in_view ? p.fov_slack : 0.f;
  _problem.limit = limit;
  if (stops_in_time() && limit[0] > 0.f && limit[2] > 0.f) {
    // The stopping rule's own problem holds the clamps, and this one is quicker without them.
    for (int axis = 0; axis < 3; ++axis) {
      _problem.nominal[axis] = clamped(_problem.nominal[axis], -limit[axis], limit[axis]);
      _problem.limit[axis] = INFINITY;
    }
  }
}

} // namespace cbf

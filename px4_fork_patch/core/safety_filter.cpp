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
constexpr float kHoldPositionGain = 2.f; // 1/s^2
constexpr float kHoldBelowMS = 0.3f;
constexpr float kTouchdownS = 0.6f; // in the air, it would long since be sinking
constexpr float kGravityMS2 = 9.81f, kDragPerS = 0.1f;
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
  _velocity_is_lost = !is_finite(state.velocity_ned);
  _state_valid = (!_velocity_is_lost || stops_in_time()) &&
                 is_finite(attitude.row[0] + attitude.row[1] + attitude.row[2]);
  if (!_state_valid) {
    return;
  }
  const uint64_t elapsed_us = lesser<uint64_t>(state.time_us - _state.time_us, 1000000000);
  const float dt_s = static_cast<float>(static_cast<uint32_t>(elapsed_us)) * 1e-6f;
  advance(state, _velocity_is_lost ? reckoned_velocity_ned(state, dt_s) : state.velocity_ned, dt_s);
  _obstacles.remember_waiting(_parameters.enabled && !state.landed && stops_in_time() && look());
}

// The last known velocity, carried on by what the tilt does to it.
Vec3 SafetyFilter::reckoned_velocity_ned(const VehicleState &state, float dt_s) const {
  const Vec3 down = state.ned_from_body.column(2), &before = _state.velocity_ned;
  const Vec3 acceleration = down * (-kGravityMS2 / greater(down[2], 0.5f)) - before * kDragPerS;
  Vec3 velocity = state.landed || dt_s > kLongestStepS ? Vec3{} : before + acceleration * dt_s;
  velocity[2] = is_finite(state.velocity_ned[2]) ? state.velocity_ned[2] : 0.f;
  return velocity;
}

void SafetyFilter::advance(const VehicleState &state, const Vec3 &velocity_ned, float dt_s) {
  const Rot3 &attitude = state.ned_from_body;
  const Vec3 travel_ned = (velocity_ned + _state.velocity_ned) * (0.5f * dt_s);
  const Rot3 body_from_ned = attitude.inverse();

  if (dt_s > kLongestStepS) {
    _obstacles.clear();
    _engaged = false;
  }
  if (dt_s > kLongestStepS || state.landed) {
    _seen.clear();
    _ceiling.clear();
    _has_lifted = _has_new_sight = false;
  }
  _floor_down_m = state.landed ? state.position_ned[2] : _floor_down_m;
  const float height_m = _floor_down_m - state.position_ned[2];
  _obstacles.remember_below(stops_in_time() ? kBelowFromM : INFINITY,
                            height_m > -kLiftedM ? height_m - kOverFloorM : INFINITY);
  const Motion motion{body_from_ned * _state.ned_from_body, body_from_ned * travel_ned};
  // Over seconds the summed velocity drifts, so the memory follows the position, but not its jumps.
  const Vec3 moved_ned = state.position_ned - _state.position_ned;
  const bool is_smooth = norm(moved_ned - travel_ned) < kPositionJumpM;
  _obstacles.advance(_parameters.move_points ? motion : Motion::none(), attitude,
                     is_smooth ? moved_ned : travel_ned, dt_s);
  _seen.advance(is_smooth ? moved_ned : travel_ned, dt_s, _parameters.seen_s);
  _sight.advance(is_smooth ? moved_ned : travel_ned);
  _ceiling.advance(is_smooth ? moved_ned : travel_ned, dt_s);
  _strays.advance(is_smooth ? moved_ned : travel_ned);

  if (_engaged) {
    _view.advance(_state.ned_from_body, attitude, dt_s);
  } else {
    _view.forget_turn();
  }

  _silence_s += dt_s;
  _pressed_s += dt_s;
  _held_s += dt_s;
  _step_back_s = greater(_step_back_s - dt_s, 0.f);
  const Vec3 level_velocity = velocity_ned.times({{1.f, 1.f, 0.f}});
  const bool holding = _engaged && must_hold() && norm(level_velocity) < kHoldBelowMS;
  _hold_error_ned = holding ? _hold_error_ned + travel_ned : Vec3{};
  _state = state;
  _state.velocity_ned = velocity_ned;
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
}

Vec3 SafetyFilter::filter(const Vec3 &nominal_ned) {
  // On the ground the clamp would hold the thrust too high for PX4 to see that it has landed.
  const bool is_pressed = nominal_ned[2] > _parameters.clamp_z &&
                          _output_ned[2] > 0.9f * _parameters.clamp_z &&
                          fabsf(_state.velocity_ned[2]) < kHoldBelowMS;
  _pressed_s = is_pressed ? _pressed_s : 0.f;

  // Without a valid state or command PX4 is already in its own failsafe, which must get through.
  if (!_parameters.enabled || !_state_valid || !is_finite(nominal_ned) || _state.landed ||
      nominal_ned[2] > kZeroThrustMS2 || _pressed_s > kTouchdownS) {
    _engaged = false;
    return nominal_ned;
  }

  pose_problem(nominal_ned);
  Solution solution = solve_qp(_problem);
  if (stops_in_time()) {
    pose_rows();
    stop_in_time(solution);
  }
  return follow(solution, nominal_ned);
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
  return _has_new_sight;
}

void SafetyFilter::pose_rows() {
  const Vec3 *axes_frd = _state.ned_from_body.row; // north, east and down
  _stopping.begin(_parameters, _velocity_frd, axes_frd[2]);
  _debug.h = _stopping.avoid(_obstacles.blocks(), _obstacles.block_count(),
                             _state.is_landing ? kLandingLevelM : INFINITY);
  if (_parameters.keep_under_ceiling && _ceiling.is_known()) {
    _stopping.avoid_ceiling(_ceiling.above_m());
  }
  const float gentleness = _view.gentleness();
  float margin_m_s = INFINITY;
  _seen.for_edge([&](float north_m, float east_m) {
    const Vec3 point_frd = axes_frd[0] * north_m + axes_frd[1] * east_m;
    margin_m_s = lesser(margin_m_s, _stopping.avoid_unseen(point_frd, gentleness));
  });
  // A velocity outside the view breaks nothing while it leads into space that has been seen.
  if (is_finite(margin_m_s)) {
    _debug.h1 = greater(_debug.h1, lesser(margin_m_s, 0.f));
    _debug.h2 = greater(_debug.h2, lesser(margin_m_s, 0.f));
  }
}

// Close to unseen space, the view is too narrow to clear a way through it. From a step back it is
// wide enough.
void SafetyFilter::stop_in_time(Solution &solution) {
  if (solution.status == Status::Invalid) {
    return;
  }
  const Vec3 &down = _state.ned_from_body.row[2];
  const auto level = [&](const Vec3 &v) { return v - down * down.dot(v); };
  const float speed_m_s = _parameters.step_back_m_s;
  const bool is_pushing = speed_m_s > 0.f && !must_hold() && level(_problem.nominal)[0] > kPushingMS2;
  _step_back_s = is_pushing ? _step_back_s : 0.f;

  Vec3 wanted = solution.acceleration;
  if (_step_back_s > 0.f) {
    const Vec3 error = Vec3{{-speed_m_s, 0.f, 0.f}} - _velocity_frd;
    wanted = wanted - level(wanted) + level(error) * kHoldVelocityGain;
  }
  solution.acceleration = _stopping.nearest_allowed(wanted);
  solution.status = is_finite(solution.acceleration) ? solution.status : Status::Invalid;
  for (int side = 0; side < 2 && _problem.slack_cost > 0.f; ++side) {
    const HalfSpace &row = _problem.fov[side];
    solution.slack[side] = greater(row.bound - row.normal.dot(solution.acceleration), 0.f);
  }

  const bool is_held = is_pushing && norm(level(_velocity_frd)) < kHoldBelowMS &&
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

Vec3 SafetyFilter::follow(const Solution &solution, const Vec3 &nominal_ned) {
  const Rot3 body_from_ned = _state.ned_from_body.inverse();
  _debug.qp_fail = solution.status == Status::Invalid;
  const Vec3 safe_ned =
      _debug.qp_fail ? brake_and_hold(nominal_ned) : _state.ned_from_body * solution.acceleration;
  _output_ned = _engaged ? low_pass(_output_ned, safe_ned, _parameters.lp_gain_out) : safe_ned;
  _engaged = is_finite(_input_ned) && is_finite(_output_ned);
  if (!_engaged) {
    _output_ned = safe_ned;
  }

  _debug.input_frd = body_from_ned * _input_ned;
  _debug.output_frd = body_from_ned * _output_ned;
  _debug.slack[0] = solution.slack[0];
  _debug.slack[1] = solution.slack[1];
  return _output_ned;
}

bool SafetyFilter::camera_is_dead() const {
  return _parameters.camera_timeout_s > 0.f && _silence_s > _parameters.camera_timeout_s;
}

// The vertical command is kept, so that a blind vehicle can still land.
Vec3 SafetyFilter::brake_and_hold(const Vec3 &nominal_ned) const {
  Vec3 brake = _state.velocity_ned * -kHoldVelocityGain - _hold_error_ned * kHoldPositionGain;
  brake[2] = 0.f;
  const float limit = _parameters.clamp_xy > 0.f ? _parameters.clamp_xy : Parameters{}.clamp_xy;
  const float size = norm(brake);
  if (size > limit) {
    brake = brake * (limit / size);
  }
  return {{brake[0], brake[1], nominal_ned[2]}};
}

void SafetyFilter::pose_problem(const Vec3 &nominal_ned) {
  const Parameters &p = _parameters;
  const Rot3 body_from_ned = _state.ned_from_body.inverse();
  _input_ned = _engaged ? low_pass(_input_ned, nominal_ned, p.lp_gain_in) : nominal_ned;
  _problem.nominal = body_from_ned * (must_hold() ? brake_and_hold(_input_ned) : _input_ned);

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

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
}

void SafetyFilter::observe(const VehicleState &state) {
  const Rot3 &attitude = state.ned_from_body;
  _state_valid = is_finite(state.velocity_ned) &&
                 is_finite(attitude.row[0] + attitude.row[1] + attitude.row[2]);
  if (!_state_valid) {
    return;
  }
  const uint64_t elapsed_us = lesser<uint64_t>(state.time_us - _state.time_us, 1000000000);
  const float dt_s = static_cast<float>(static_cast<uint32_t>(elapsed_us)) * 1e-6f;
  const Vec3 travel_ned = (state.velocity_ned + _state.velocity_ned) * (0.5f * dt_s);
  const Rot3 body_from_ned = attitude.inverse();

  if (dt_s > kLongestStepS) {
    _obstacles.clear();
    _engaged = false;
  }
  const Motion motion{body_from_ned * _state.ned_from_body, body_from_ned * travel_ned};
  // Over seconds the summed velocity drifts, so the memory follows the position, but not its jumps.
  const Vec3 moved_ned = state.position_ned - _state.position_ned;
  const bool is_smooth = norm(moved_ned - travel_ned) < kPositionJumpM;
  _obstacles.advance(_parameters.move_points ? motion : Motion::none(), attitude,
                     is_smooth ? moved_ned : travel_ned, dt_s);

  if (_engaged) {
    _view.advance(_state.ned_from_body, attitude, dt_s);
  } else {
    _view.forget_turn();
  }

  _silence_s += dt_s;
  _pressed_s += dt_s;
  const Vec3 level_velocity = state.velocity_ned.times({{1.f, 1.f, 0.f}});
  const bool holding = _engaged && camera_is_dead() && norm(level_velocity) < kHoldBelowMS;
  _hold_error_ned = holding ? _hold_error_ned + travel_ned : Vec3{};
  _state = state;
}

void SafetyFilter::add(const Chunk &chunk) {
  // A remembered point is only of use if it moves with the vehicle. On the ground the camera
  // sees the floor close by, which must not be carried into the flight.
  const bool remember = _parameters.move_points && !_state.landed;
  if (_obstacles.add(chunk, remember ? _parameters.memory_s : 0.f)) {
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
  return follow(solve_qp(_problem), nominal_ned);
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
  _problem.nominal = body_from_ned * (camera_is_dead() ? brake_and_hold(_input_ned) : _input_ned);

  const Vec3 velocity_frd = body_from_ned * _state.velocity_ned;
  const Barrier barrier =
      composite_barrier(_obstacles.blocks(), _obstacles.block_count(), velocity_frd, p);
  const View::Planes planes = _view.planes(body_from_ned, barrier.h);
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
  const bool keep_in_view = use_fov && !camera_is_dead();
  _problem.weight = p.qp_gain;
  _problem.obstacle = {barrier.lg, lesser(reach_along(barrier.lg, limit), needed)};
  _problem.fov[0] = view_row(planes.narrowed[0]);
  _problem.fov[1] = view_row(planes.narrowed[1]);
  _problem.slack_cost = keep_in_view ? p.fov_slack : 0.f;
  _problem.limit = limit;
}

} // namespace cbf

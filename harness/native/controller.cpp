#include "controller.hpp"

#include <algorithm>
#include <cmath>
#include <type_traits>
#include <utility>

#include "thread_cpu_time.hpp"

namespace sim {
namespace {

constexpr uint64_t kPositionPeriodUs = 10000;
constexpr double kZeroThrustMS2 = 100;

template <typename To, typename From> cbf::Vector<To> cast(const cbf::Vector<From> &v) {
  return {{To(v[0]), To(v[1]), To(v[2])}};
}

double seconds_since(uint64_t &last_us, uint64_t now_us) {
  return cbf::clamped((now_us - std::exchange(last_us, now_us)) * 1e-6, 0.001, 0.04);
}

bool wants_to_climb(const Setpoint &setpoint, const BodyState &state) {
  return setpoint.position_ned_m[2] < state.position_ned_m[2] ||
         setpoint.velocity_ned_m_s[2] < 0 || setpoint.acceleration_ned_m_s2[2] < 0;
}

// The host can only add to a call's time. So one that seems slow is made again, on copies of the
// filter as it was, and the least time counts.
template <typename Filter, typename Call>
cbf::Vec3 timed(Filter &filter, const Call &call, uint32_t &least_us) {
  constexpr uint32_t kSuspectUs = 200;
  constexpr int kMostRepeats = 3;
  const Filter before = filter;
  const cbf::CpuStopwatch stopwatch;
  const cbf::Vec3 answer = call(filter);
  least_us = stopwatch.elapsed_us();
  for (int repeat = 0; repeat < kMostRepeats && least_us > kSuspectUs; ++repeat) {
    Filter copy = before;
    const cbf::CpuStopwatch again;
    call(copy);
    least_us = std::min(least_us, again.elapsed_us());
  }
  return answer;
}

} // namespace

cbf::Parameters filter_parameters(const ParameterMap &parameters) {
  cbf::Parameters p;
  const auto read = [&](const char *name, auto &field) {
    if (const auto found = parameters.find(name); found != parameters.end()) {
      field = static_cast<std::decay_t<decltype(field)>>(found->second);
    }
  };
  read("CBF_ENABLED", p.enabled);
  read("CBF_EPSILON", p.epsilon);
  read("CBF_KAPPA", p.kappa);
  read("CBF_GAMMA", p.gamma);
  read("CBF_ALPHA", p.alpha);
  read("CBF_POLE0", p.pole0);
  read("CBF_FOV_ALPHA", p.fov_alpha);
  read("CBF_FOV_SLACK", p.fov_slack);
  read("CBF_LP_GAIN_IN", p.lp_gain_in);
  read("CBF_LP_GAIN_OUT", p.lp_gain_out);
  read("CBF_QP_GAIN_X", p.qp_gain[0]);
  read("CBF_QP_GAIN_Y", p.qp_gain[1]);
  read("CBF_QP_GAIN_Z", p.qp_gain[2]);
  read("CBF_CLAMP_XY", p.clamp_xy);
  read("CBF_CLAMP_Z", p.clamp_z);
  read("CBF_FOV_DEG", p.fov_half_angle_deg);
  read("CBF_CAM_TIMEOUT", p.camera_timeout_s);
  read("CBF_MEM_TIME", p.memory_s);
  read("CBF_MOVE_PTS", p.move_points);
  read("CBF_BRAKE", p.brake_m_s2);
  read("CBF_SEEN_TIME", p.seen_s);
  read("CBF_RANGE", p.range_m);
  read("CBF_BACK_SPEED", p.step_back_m_s);
  read("CBF_CEILING", p.keep_under_ceiling);
  read("CBF_WITNESSES", p.witnesses);
  read("CBF_CREEP_SPEED", p.creep_m_s);
  return p;
}

void Controller::configure(const ParameterMap &parameters) {
  _position.configure(parameters);
  _attitude.configure(parameters);
  _filter.configure(filter_parameters(parameters));
  _fork.configure(filter_parameters(parameters));
}

std::vector<double> Controller::step(uint64_t time_us, const RigidBody &body, bool armed) {
  const double dt_s = seconds_since(_last_step_us, time_us);
  estimate = _estimator.update(body.state, body.specific_force_frd_m_s2, dt_s);
  if (!armed) {
    return {};
  }
  if (time_us / kPositionPeriodUs != _last_position_us / kPositionPeriodUs && !hung()) {
    control_position(time_us, estimate, body.on_floor);
  }
  if (body.on_floor) {
    _attitude.reset();
  }
  return _attitude.outputs(_target, estimate, dt_s);
}

void Controller::control_position(uint64_t time_us, const BodyState &state, bool on_floor) {
  const double dt_s = seconds_since(_last_position_us, time_us);
  const bool landed = on_floor && !wants_to_climb(setpoint, state);
  Vec nominal = _position.nominal_acceleration(setpoint, state, dt_s);
  if (landed) {
    nominal = {{0, 0, kZeroThrustMS2}};
  }
  const Vec safe = run_filter(time_us, nominal, state, landed);
  // PX4 rejects a non-finite acceleration, so it never reaches the motors.
  _target.thrust_ned = _position.thrust_for(std::isfinite(safe.dot(safe)) ? safe : Vec{}, dt_s);
  if (landed) {
    _position.reset();
  }
  const Vec nose = state.ned_from_body().column(0);
  _target.yaw_rad = std::isfinite(setpoint.yaw_rad) ? setpoint.yaw_rad : std::atan2(nose[1], nose[0]);
  _target.yaw_rate_rad_s = std::isfinite(setpoint.yaw_rate_rad_s) ? setpoint.yaw_rate_rad_s : 0;
}

Vec Controller::run_filter(uint64_t time_us, const Vec &nominal_ned, const BodyState &state,
                           bool landed) {
  const auto &q = state.attitude_wxyz;
  cbf::VehicleState vehicle{time_us, cbf::Rot3::from_quaternion(q[0], q[1], q[2], q[3]),
                            cast<float>(state.velocity_ned_m_s), landed,
                            cast<float>(state.position_ned_m)};
  if (sticks) {
    const cbf::Vec3 stick = cast<float>(*sticks);
    vehicle.request = {cbf::Control::Sticks,
                       cbf::asked_by_sticks(stick[0], stick[1], stick[2], vehicle.ned_from_body)};
  } else {
    vehicle.request.velocity_ned = cbf::asked_by_setpoint(
        cast<float>(setpoint.position_ned_m), cast<float>(setpoint.velocity_ned_m_s), vehicle.position_ned);
  }
  const cbf::Vec3 nominal = cast<float>(nominal_ned);
  const auto call = [&](auto &filter) {
    if constexpr (std::is_same_v<decltype(filter), ForkModel &>) {
      // The fork's queue holds one chunk, so a burst loses all but its last.
      return filter.filter(nominal, vehicle, _chunks.empty() ? nullptr : &_chunks.back());
    } else {
      filter.observe(vehicle);
      for (const cbf::Chunk &chunk : _chunks) {
        filter.add(chunk);
      }
      return filter.filter(nominal);
    }
  };
  uint32_t duration_us;
  // Between calls this thread frees what others have allocated, which would hide a leak.
  cbf::thread_heap_bytes() = _filters_heap_bytes;
  _heap.begin_call();
  const cbf::Vec3 safe = _hardened ? timed(_filter, call, duration_us) : timed(_fork, call, duration_us);
  if (_hardened || _fork.has_points()) {
    _report.duration_us = _heap.end_call(duration_us);
  }
  _filters_heap_bytes = cbf::thread_heap_bytes();
  _chunks.clear();
  _report.time_us = time_us;
  _report.debug = _hardened ? _filter.debug() : _fork.debug();
  _report_is_new = !hung();
  return cast<double>(safe);
}

std::optional<FilterReport> Controller::take_report() {
  return std::exchange(_report_is_new, false) ? std::optional(_report) : std::nullopt;
}

} // namespace sim

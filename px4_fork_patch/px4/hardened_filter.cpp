// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "hardened_filter.hpp"

#include <drivers/drv_hrt.h>
#include <parameters/param.h>
#include <string.h>

namespace {

cbf::Control control_in(uint8_t nav_state) {
  switch (nav_state) {
  case vehicle_status_s::NAVIGATION_STATE_AUTO_RTL:
  case vehicle_status_s::NAVIGATION_STATE_AUTO_LAND:
  case vehicle_status_s::NAVIGATION_STATE_AUTO_PRECLAND:
  case vehicle_status_s::NAVIGATION_STATE_DESCEND:
    return cbf::Control::Homeward;
  case vehicle_status_s::NAVIGATION_STATE_AUTO_MISSION:
  case vehicle_status_s::NAVIGATION_STATE_AUTO_FOLLOW_TARGET:
  case vehicle_status_s::NAVIGATION_STATE_ORBIT:
    return cbf::Control::Mission;
  default:
    // PX4 numbers its stick modes from 0 to 9, around its three oldest automatic ones.
    const bool is_by_stick = nav_state < vehicle_status_s::NAVIGATION_STATE_ACRO &&
                             nav_state != vehicle_status_s::NAVIGATION_STATE_AUTO_LOITER;
    return is_by_stick ? cbf::Control::Sticks : cbf::Control::Setpoints;
  }
}

cbf::Vec3 to_vector(const float *v) { return {{v[0], v[1], v[2]}}; }

} // namespace

CBFSafetyFilter::CBFSafetyFilter() {
  // Up to PX4 v1.14 the first advertiser sets the queue length, and the MAVLink receiver asks for 1.
  _chunk_queue.advertise();
  // PX4 lists a parameter to a ground station only once it has been looked up.
  apply_parameters();
}

// The module calls every setter whenever any parameter changes, so ours are read at the same time.
void CBFSafetyFilter::apply_parameters() {
  int32_t move_points = _parameters.move_points, ceiling = _parameters.keep_under_ceiling;
  param_get(param_find("CBF_FOV_DEG"), &_parameters.fov_half_angle_deg);
  param_get(param_find("CBF_CAM_TIMEOUT"), &_parameters.camera_timeout_s);
  param_get(param_find("CBF_MEM_TIME"), &_parameters.memory_s);
  param_get(param_find("CBF_MOVE_PTS"), &move_points);
  param_get(param_find("CBF_BRAKE"), &_parameters.brake_m_s2);
  param_get(param_find("CBF_SEEN_TIME"), &_parameters.seen_s);
  param_get(param_find("CBF_RANGE"), &_parameters.range_m);
  param_get(param_find("CBF_BACK_SPEED"), &_parameters.step_back_m_s);
  param_get(param_find("CBF_CEILING"), &ceiling);
  param_get(param_find("CBF_WITNESSES"), &_parameters.witnesses);
  param_get(param_find("CBF_CREEP_SPEED"), &_parameters.creep_m_s);
  _parameters.move_points = move_points != 0;
  _parameters.keep_under_ceiling = ceiling != 0;
  _filter.configure(_parameters);
  _edited = false;
}

void CBFSafetyFilter::read_state() {
  vehicle_attitude_s attitude;
  if (_attitude_sub.update(&attitude)) {
    const float *q = attitude.q;
    _state.ned_from_body = cbf::Rot3::from_quaternion(q[0], q[1], q[2], q[3]);
    _state.resets.heading = attitude.quat_reset_counter;
  }
  vehicle_land_detected_s land;
  if (_landed_sub.update(&land)) {
    _state.landed = land.landed;
  }
  if (_goal_sub.update(&_goal)) {
    _state.is_landing =
        _goal.current.valid && _goal.current.type == position_setpoint_s::SETPOINT_TYPE_LAND;
  }
  vehicle_local_position_s local;
  if (_position_sub.update(&local)) {
    const bool is_located = local.xy_valid && local.z_valid;
    _state.position_ned = is_located ? cbf::Vec3{{local.x, local.y, local.z}} : cbf::kNowhere;
    _state.resets.position = static_cast<uint8_t>(local.xy_reset_counter + local.z_reset_counter);
    _state.resets.velocity = static_cast<uint8_t>(local.vxy_reset_counter + local.vz_reset_counter);
  }
}

void CBFSafetyFilter::read_request() {
  cbf::Request &request = _state.request;
  vehicle_status_s status;
  if (_status_sub.update(&status)) {
    _mode = control_in(status.nav_state);
  }
  _sticks_sub.update(&_sticks);
  _setpoint_sub.update(&_setpoint);
  request.control = _mode;
  // PX4's own setpoint lags the sticks by seconds once the filter has held the vehicle back.
  if (request.control != cbf::Control::Sticks) {
    request.velocity_ned = cbf::asked_by_setpoint(to_vector(_setpoint.position),
                                                  to_vector(_setpoint.velocity), _state.position_ned);
  } else if (_sticks.valid) {
    request.velocity_ned =
        cbf::asked_by_sticks(_sticks.pitch, _sticks.roll, _sticks.throttle, _state.ned_from_body);
  } else {
    request = {cbf::Control::Homeward, {}}; // with no sticks in such a mode, PX4 descends
  }
}

void CBFSafetyFilter::read_chunks() {
  tof_obstacles_chunk_s &message = _message;
  cbf::Chunk &chunk = _chunk;
  for (int i = 0; i < tof_obstacles_chunk_s::ORB_QUEUE_LENGTH && _chunk_sub.update(&message); ++i) {
    static_assert(sizeof(chunk.x) == sizeof(message.points_x), "a chunk holds 20 points");
    chunk.chunk_id = message.chunk_id;
    chunk.num_chunks = message.num_chunks;
    chunk.num_points_chunk = message.num_points_chunk;
    chunk.num_points_total = message.num_points_total;
    memcpy(chunk.x, message.points_x, sizeof(chunk.x));
    memcpy(chunk.y, message.points_y, sizeof(chunk.y));
    memcpy(chunk.z, message.points_z, sizeof(chunk.z));
    // The controller may have been idle, in a manual mode say, while the queue filled.
    constexpr hrt_abstime kStaleUs = 200000;
    if (message.timestamp + kStaleUs > _state.time_us) {
      _filter.add(chunk);
    }
  }
}

void CBFSafetyFilter::filter(matrix::Vector3f &acceleration_ned,
                             const matrix::Vector3f &velocity_ned) {
  _state.time_us = hrt_absolute_time();
  if (_edited) {
    apply_parameters();
  }

  read_state();
  read_request();
  _state.velocity_ned = {{velocity_ned(0), velocity_ned(1), velocity_ned(2)}};

  _filter.observe(_state);
  read_chunks();
  const cbf::Vec3 safe =
      _filter.filter({{acceleration_ned(0), acceleration_ned(1), acceleration_ned(2)}});
  acceleration_ned = matrix::Vector3f(safe.v);
  _duration_us = static_cast<uint32_t>(hrt_absolute_time() - _state.time_us);
}

void CBFSafetyFilter::getDebug(cbf_debug_s &message) {
  _announcer.tell(_filter, _state.time_us);
  const cbf::Debug &debug = _filter.debug();
  message.cbf_duration = _duration_us;
  message.qp_fail = debug.qp_fail;
  message.h = debug.h;
  message.h1 = debug.h1;
  message.h2 = debug.h2;
  memcpy(message.input, debug.input_frd.v, sizeof(message.input));
  memcpy(message.output, debug.output_frd.v, sizeof(message.output));
  memcpy(message.slack, debug.slack, sizeof(message.slack));
}

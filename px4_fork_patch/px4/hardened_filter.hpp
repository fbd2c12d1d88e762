// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// The hardened filter, behind the class interface that the forks' position controller calls.
#pragma once

#include <matrix/matrix/math.hpp>
#include <uORB/Publication.hpp>
#include <uORB/Subscription.hpp>
#include <uORB/topics/cbf_debug.h>
#include <uORB/topics/manual_control_setpoint.h>
#include <uORB/topics/position_setpoint_triplet.h>
#include <uORB/topics/tof_obstacles_chunk.h>
#include <uORB/topics/trajectory_setpoint.h>
#include <uORB/topics/vehicle_attitude.h>
#include <uORB/topics/vehicle_land_detected.h>
#include <uORB/topics/vehicle_local_position.h>
#include <uORB/topics/vehicle_status.h>

#include "announcer.hpp"
#include "safety_filter.hpp"

using namespace matrix; // the header that this one replaces does so, and the forks may rely on it

class CBFSafetyFilter {
public:
  CBFSafetyFilter();

  void filter(matrix::Vector3f &acceleration_ned, const matrix::Vector3f &velocity_ned);
  // Also tells the pilot of a new state, since it is called where the stack has room for that.
  void getDebug(cbf_debug_s &message);

  void setEnabled(bool value) { edit().enabled = value; }
  void setEpsilon(float value) { edit().epsilon = value; }
  void setPole0(float value) { edit().pole0 = value; }
  void setKappa(float value) { edit().kappa = value; }
  void setGamma(float value) { edit().gamma = value; }
  void setAlpha(float value) { edit().alpha = value; }
  void setFovAlpha(float value) { edit().fov_alpha = value; }
  void setFovSlack(float value) { edit().fov_slack = value; }
  void setLpGainIn(float value) { edit().lp_gain_in = value; }
  void setLpGainOut(float value) { edit().lp_gain_out = value; }
  void setQpGains(float x, float y, float z) { edit().qp_gain = {{x, y, z}}; }
  void setClampXY(float value) { edit().clamp_xy = value; }
  void setClampZ(float value) { edit().clamp_z = value; }

private:
  cbf::Parameters &edit() {
    _edited = true;
    return _parameters;
  }
  CBF_OWN_FRAME void apply_parameters();
  CBF_OWN_FRAME void read_state();
  CBF_OWN_FRAME void read_request();
  CBF_OWN_FRAME void read_chunks();

  uORB::Subscription _attitude_sub{ORB_ID(vehicle_attitude)};
  uORB::Subscription _landed_sub{ORB_ID(vehicle_land_detected)};
  uORB::Subscription _position_sub{ORB_ID(vehicle_local_position)};
  uORB::Subscription _goal_sub{ORB_ID(position_setpoint_triplet)};
  uORB::Subscription _status_sub{ORB_ID(vehicle_status)};
  uORB::Subscription _sticks_sub{ORB_ID(manual_control_setpoint)};
  uORB::Subscription _setpoint_sub{ORB_ID(trajectory_setpoint)};
  uORB::Subscription _chunk_sub{ORB_ID(tof_obstacles_chunk)};
  uORB::Publication<tof_obstacles_chunk_s> _chunk_queue{ORB_ID(tof_obstacles_chunk)};

  cbf::Parameters _parameters;
  bool _edited = true;
  cbf::VehicleState _state{0, cbf::Rot3::identity(), {}, true};
  cbf::Control _mode = cbf::Control::Setpoints;
  uint32_t _duration_us = 0;
  cbf::SafetyFilter _filter;
  cbf::Announcer _announcer;

  // Here, because the work queue's stack is small.
  tof_obstacles_chunk_s _message{};
  position_setpoint_triplet_s _goal{};
  manual_control_setpoint_s _sticks{};
  trajectory_setpoint_s _setpoint{};
  cbf::Chunk _chunk{};
};

// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// What goes into and comes out of a filter: parameters, obstacle chunks and debug fields.
#pragma once

#include <stdint.h>

#include "geometry.hpp"

namespace cbf {

constexpr int kChunkPoints = 20;
constexpr int kMaxPoints = 200;

// One field per CBF_* parameter, at the firmware's default.
struct Parameters {
  bool enabled = false;
  float epsilon = 0.5f; // m
  float kappa = 10.f;
  float gamma = 40.f;
  float alpha = 1.f;
  float pole0 = -2.f;
  float fov_alpha = 1.f;
  float fov_slack = 50.f;
  float lp_gain_in = 0.01f;
  float lp_gain_out = 0.01f;
  Vec3 qp_gain{{1.f, 1.f, 1.f}};
  float clamp_xy = 3.f; // m/s^2
  float clamp_z = 3.f;  // m/s^2

  // Beyond the paper. Zero switches each one off.
  float fov_half_angle_deg = 25.f; // CBF_FOV_DEG
  float camera_timeout_s = 0.5f;   // CBF_CAM_TIMEOUT
  float memory_s = 10.f;           // CBF_MEM_TIME
  bool move_points = true;         // CBF_MOVE_PTS
  float brake_m_s2 = 2.4f;         // CBF_BRAKE
  float seen_s = 40.f;             // CBF_SEEN_TIME
  float range_m = 5.f;             // CBF_RANGE
  float step_back_m_s = 1.f;       // CBF_BACK_SPEED
  bool keep_under_ceiling = true;  // CBF_CEILING
  int32_t witnesses = 2;           // CBF_WITNESSES
  float creep_m_s = 0.5f;          // CBF_CREEP_SPEED
};

// TOF_OBSTACLES_CHUNK. Points are body FRD, in metres. No field can be trusted.
struct Chunk {
  uint8_t chunk_id;
  uint8_t num_chunks;
  uint8_t num_points_chunk;
  uint32_t num_points_total;
  float x[kChunkPoints];
  float y[kChunkPoints];
  float z[kChunkPoints];
};

// CBF_DEBUG, less the time stamp and duration, which belong to the caller.
struct Debug {
  bool qp_fail;
  float h;
  float h1; // m/s
  float h2; // m/s
  Vec3 input_frd;
  Vec3 output_frd;
  float slack[2];
};

} // namespace cbf

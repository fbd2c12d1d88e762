// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// The composite barrier of Misyats et al., in the body frame:
//
//   nu_i = -2 v.p_i - pole0 (|p_i|^2 - epsilon^2)
//   h    = -(gamma / kappa) ln sum_i exp(-kappa tanh(nu_i / gamma))
#pragma once

#include "interface.hpp"
#include "points.hpp"

namespace cbf {

// dh/dt = lf + lg . acceleration
struct Barrier {
  float h;
  float lf;
  Vec3 lg;
};

// With no point alive, h is gamma (the value for a point at infinity) and both derivatives are 0.
Barrier composite_barrier(const PointBlock *blocks, int block_count, const Vec3 &velocity_frd,
                          const Parameters &parameters);

// The paper's extended class-K function: linear above zero, bounded by -1 below.
inline float class_k(float h, float alpha) {
  return h >= 0.f ? alpha * h : h / (1.f / alpha - h);
}

// Inward normals of the left and right field-of-view planes. They turn with the heading but
// stay level, and are returned in the body frame.
void fov_normals(const Rot3 &body_from_ned, float sin_half_angle, float cos_half_angle,
                 Vec3 normals_frd[2]);

} // namespace cbf

// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "barrier.hpp"

namespace cbf {
namespace {

// exp(x) for x <= 0, to float precision. The floor keeps products of two results out of the
// denormal range, where arithmetic is slow.
CBF_INLINE Lanes exp_negative(Lanes x) {
  x = select(x > all(-30.f), x, all(-30.f));
  const IntLanes n = truncated(x * 1.44269504f - 0.5f);
  const Lanes r = x - to_float(n) * 0.69314718f;
  const Lanes r2 = r * r;
  const Lanes tail = (1.f / 24 + r * (1.f / 120)) + r2 * (1.f / 720 + r * (1.f / 5040));
  const Lanes series = (1.f + r) + r2 * ((0.5f + r * (1.f / 6)) + r2 * tail);
  return series * from_bits((n + 127) << 23);
}

struct Saturation {
  Lanes value; // tanh
  Lanes slope; // its derivative
};

CBF_INLINE Saturation saturate(Lanes x) {
  const IntLanes negative = x < all(0.f);
  const Lanes e = exp_negative(select(negative, x, -x) * 2.f);
  const Lanes scale = 1.f / (1.f + e);
  const Lanes magnitude = (1.f - e) * scale;
  return {select(negative, -magnitude, magnitude), 4.f * e * scale * scale};
}

} // namespace

Barrier composite_barrier(const PointBlock *blocks, int block_count, const Vec3 &velocity_frd,
                          const Parameters &parameters) {
  const float per_gamma = 1.f / parameters.gamma;
  const Vec3 approach = velocity_frd * (-2.f * per_gamma);
  const float pole = parameters.pole0 * per_gamma;
  const float epsilon_squared = parameters.epsilon * parameters.epsilon;
  const auto nu_over_gamma = [&](const PointBlock &block) {
    return block.dot(approach) - (block.range_squared() - epsilon_squared) * pole;
  };

  Lanes lowest = all(INFINITY);
  for (int i = 0; i < block_count; ++i) {
    const Lanes nu = nu_over_gamma(blocks[i]);
    lowest = select(blocks[i].alive() & (nu < lowest), nu, lowest);
  }
  if (least(lowest) >= INFINITY) {
    return {parameters.gamma, 0.f, {}};
  }

  // Measured from the worst point, no exponent is positive and the sum is at least 1.
  const float worst = get(saturate(all(least(lowest))).value, 0);
  Lanes total{}, weight{}, x{}, y{}, z{};
  for (int i = 0; i < block_count; ++i) {
    const PointBlock &block = blocks[i];
    if (!any(block.alive())) {
      continue;
    }
    const Saturation s = saturate(nu_over_gamma(block));
    const Lanes exponent = select(block.alive(), (worst - s.value) * parameters.kappa, all(0.f));
    const Lanes term = select(block.alive(), exp_negative(exponent), all(0.f));
    const Lanes lambda = term * s.slope;
    total += term;
    weight += lambda;
    x += lambda * block.x;
    y += lambda * block.y;
    z += lambda * block.z;
  }

  const float share = 1.f / sum(total);
  const Vec3 centre = Vec3{{sum(x), sum(y), sum(z)}} * share;
  return {parameters.gamma * (worst + logf(share) / parameters.kappa),
          2.f * velocity_frd.dot(velocity_frd * (sum(weight) * share) + centre * parameters.pole0),
          centre * -2.f};
}

void fov_normals(const Rot3 &body_from_ned, float sin_half_angle, float cos_half_angle,
                 Vec3 normals_frd[2]) {
  Vec3 ahead{{body_from_ned.row[0][0], body_from_ned.row[0][1], 0.f}};
  const float length = norm(ahead);
  ahead = length > 1e-6f ? ahead * (1.f / length) : Vec3{{1.f, 0.f, 0.f}};
  const Vec3 along = body_from_ned * ahead * sin_half_angle;
  const Vec3 across = body_from_ned * Vec3{{-ahead[1], ahead[0], 0.f}} * cos_half_angle;
  normals_frd[0] = along + across;
  normals_frd[1] = along - across;
}

} // namespace cbf

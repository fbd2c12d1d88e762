#include "fork_model.hpp"

#include <algorithm>

namespace sim {
using namespace cbf;
namespace {

constexpr uint64_t kExpiryUs = 1000000;
constexpr float kFovHalfAngleRad = 0.6981f; // fixed at 40 degrees
constexpr float kExpOverflow = 88.72f;

} // namespace

void ForkModel::resize(int count) {
  while (_count > count) {
    put_point(_points, --_count, {}, 0.f);
  }
}

// Points overwrite the last frame in place. After a gap they land at the end of the list.
void ForkModel::store(const Chunk &chunk) {
  _hung = _hung || chunk.num_points_total == 0;
  resize(static_cast<int>(std::min<uint32_t>(chunk.num_points_total, kMaxPoints)));
  for (int i = 0; i < std::min<int>(chunk.num_points_chunk, kChunkPoints); ++i) {
    const int slot = std::min(chunk.chunk_id * kChunkPoints + i, _count);
    if (slot < kMaxPoints) {
      put_point(_points, slot, {{chunk.x[i], chunk.y[i], chunk.z[i]}}, 1.f);
      _count = std::max(_count, slot + 1);
    }
  }
}

Vec3 ForkModel::filter(const Vec3 &nominal_ned, const VehicleState &state, const Chunk *chunk) {
  const Parameters &p = _parameters;
  if (!p.enabled) {
    return nominal_ned;
  }
  if (state.time_us - _last_chunk_us > kExpiryUs) {
    resize(0);
  }
  if (chunk) {
    _last_chunk_us = state.time_us;
    store(*chunk);
  }
  if (!has_points()) {
    return nominal_ned;
  }

  const Rot3 body_from_ned = state.ned_from_body.inverse();
  const Vec3 nominal = body_from_ned * nominal_ned;
  const Vec3 velocity = body_from_ned * state.velocity_ned;
  Barrier barrier = composite_barrier(_points, blocks_for(_count), velocity, p);
  if (!is_finite(barrier.lg) || -barrier.h * p.kappa / p.gamma > kExpOverflow) {
    barrier.h = NAN;
  }
  _debug.h = barrier.h;

  Vec3 normals[2];
  fov_normals(body_from_ned, sinf(kFovHalfAngleRad), cosf(kFovHalfAngleRad), normals);
  _debug.h1 = normals[0].dot(velocity);
  _debug.h2 = normals[1].dot(velocity);

  // The unknown is the correction, and the field-of-view rows leave the nominal out. The fork's
  // solver halves the quadratic term, which doubles the price of slack.
  const float needed = -barrier.lf - class_k(barrier.h, p.alpha) - barrier.lg.dot(nominal);
  const Solution correction =
      solve_qp({{},
                p.qp_gain,
                {barrier.lg, needed},
                {{normals[0], -p.fov_alpha * _debug.h1}, {normals[1], -p.fov_alpha * _debug.h2}},
                2.f * p.fov_slack,
                {{INFINITY, INFINITY, INFINITY}}});
  _debug.qp_fail = correction.status != Status::Optimal;
  if (!_debug.qp_fail) {
    const Vec3 limit{{p.clamp_xy, p.clamp_xy, p.clamp_z}};
    for (int axis = 0; axis < 3; ++axis) {
      _last_answer_frd[axis] =
          clamped(nominal[axis] + correction.acceleration[axis], -limit[axis], limit[axis]);
    }
    std::copy_n(correction.slack, 2, _debug.slack);
  }

  _debug.input_frd = low_pass(_debug.input_frd, nominal, p.lp_gain_in); // logged, never used
  _debug.output_frd = low_pass(_debug.output_frd, _last_answer_frd, p.lp_gain_out);
  return state.ned_from_body * _debug.output_frd;
}

} // namespace sim

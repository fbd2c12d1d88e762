#include "stopping.hpp"

namespace cbf {
namespace {

constexpr float kLagS = 0.3f;           // a frame's age, and the time that the vehicle takes to tilt
constexpr float kShareOfClamp = 0.8f;   // the rest of it corrects errors
constexpr float kPassingShare = 0.8f;
constexpr float kLogOfFour = 1.386294f; // the paper's soft minimum keeps this reserve for 4 points
constexpr float kNearestM = 0.01f;
constexpr float kTightMS2 = 0.05f;

} // namespace

void Stopping::begin(const Parameters &parameters, const Vec3 &velocity_frd, const Vec3 &down_frd) {
  const Parameters &p = parameters;
  _parameters = &p;
  _velocity = velocity_frd;
  _down = down_frd;
  _level_velocity = velocity_frd - down_frd * down_frd.dot(velocity_frd);
  _level_speed = norm(_level_velocity);
  _limit = {{p.clamp_xy, p.clamp_xy, p.clamp_z}};
  _standoff_m = sqrtf(p.epsilon * p.epsilon - kLogOfFour * p.gamma / (p.kappa * p.pole0));
  _brake_m_s2 = lesser(p.brake_m_s2, kShareOfClamp * p.clamp_xy);
  _count = _seen_count = 0;
}

float Stopping::avoid(const PointBlock *blocks, int block_count, float lowest_m) {
  const Parameters &p = *_parameters;
  float least_nu = INFINITY;
  for (const PointBlock *block = blocks; block < blocks + block_count; ++block) {
    for (int lane = 0; lane < kLanes; ++lane) {
      const Vec3 point = block->point(lane);
      if (get(block->life_s, lane) > 0.f && point.dot(_down) < lowest_m) {
        const float room = point.dot(point) - p.epsilon * p.epsilon;
        least_nu = lesser(least_nu, -2.f * _velocity.dot(point) - p.pole0 * room);
        add_row(point, _standoff_m);
      }
    }
  }
  _seen_count = _count;
  return p.gamma * tanhf(least_nu / p.gamma);
}

void Stopping::avoid_ceiling(float above_m) {
  add_row(_down * -above_m, _standoff_m);
  _seen_count = _count;
}

float Stopping::avoid_unseen(const Vec3 &point_frd) {
  return add_row(point_frd, _parameters->epsilon);
}

float Stopping::add_row(const Vec3 &point_frd, float standoff_m) {
  const float distance_m = greater(sqrtf(point_frd.dot(point_frd)), kNearestM);
  const float per_distance = 1.f / distance_m;
  const Vec3 towards = point_frd * per_distance;

  const float ratio = standoff_m * standoff_m * per_distance, rate = -0.5f * _parameters->pole0;
  float allowed = rate * (distance_m - ratio), slope = rate * (1.f + ratio * per_distance);
  if (distance_m > standoff_m) {
    const float lost = _brake_m_s2 * kLagS;
    const float root = sqrtf(2.f * _brake_m_s2 * (distance_m - standoff_m) + lost * lost);
    if (root - lost < allowed) {
      allowed = root - lost;
      slope = _brake_m_s2 / root;
    }
  }

  const float closing = towards.dot(_velocity), margin = allowed - closing;
  float most = 2.f * _parameters->alpha * margin - slope * greater(closing, 0.f);
  // A point that is being passed is closed on ever more slowly. That earns nothing abreast of it,
  // or in a climb: there the next part of the same wall takes its place.
  const float ahead = towards.dot(_level_velocity);
  if (ahead > 0.f) {
    const float aside_squared = _level_speed * _level_speed - ahead * ahead;
    const float share = 2.f * ahead < _level_speed ? 2.f * ahead / _level_speed : 1.f;
    most += kPassingShare * share * aside_squared * per_distance;
  }

  const Vec3 size{{fabsf(towards[0]), fabsf(towards[1]), fabsf(towards[2])}};
  if (most < size.dot(_limit) && _count < kMostRows) { // or else the clamps keep it
    // To ask for more than the clamps allow would make every other row give way.
    _rows[_count++] = {towards, greater(most, -size.times(size).dot(_limit))};
  }
  return margin;
}

Vec3 Stopping::nearest_allowed(const Vec3 &wanted_frd) {
  return _projection.solve(wanted_frd, _parameters->qp_gain, _limit, _rows, _count);
}

bool Stopping::is_held_by_unseen(const Vec3 &answer_frd) const {
  for (const Row *row = _rows + _seen_count; row < _rows + _count; ++row) {
    if (row->towards[0] > 0.f && row->towards.dot(answer_frd) > row->most - kTightMS2) {
      return true;
    }
  }
  return false;
}

} // namespace cbf

#include "memory.hpp"

namespace cbf {
namespace {

constexpr float kRangeM = 5.f;
constexpr float kHeightM = 1.2f; // above or below: a floor that is remembered brakes a fast flight
constexpr float kSpacingM = 0.15f;
constexpr float kJoinedGapM = 0.8f; // in height: no vehicle flies through a smaller one
// Flight is mostly level, so a floor must not crowd out a post that is a little farther.
constexpr float kHeightWeight = 4.f;
// A cone that lies well inside any supported camera's view: 22 by 18 degrees to each side.
constexpr float kInViewAcross = 0.4f, kInViewDown = 0.32f;
constexpr float kInViewLifeS = 0.5f;

template <typename T> T remoteness(T north, T east, T down) {
  return north * north + east * east + down * down * (kHeightWeight * kHeightWeight);
}

} // namespace

void Memory::remember(const Vec3 &point_ned, float life_s) {
  if (point_ned.dot(point_ned) > kRangeM * kRangeM || fabsf(point_ned[2]) > kHeightM) {
    return;
  }
  for (Columns &c : _columns) {
    const Lanes north = c.north - point_ned[0], east = c.east - point_ned[1];
    const IntLanes joins = (north * north + east * east < all(kSpacingM * kSpacingM)) &
                           (c.top < all(point_ned[2] + kJoinedGapM)) &
                           (c.bottom > all(point_ned[2] - kJoinedGapM)) & (c.life_s > all(0.f));
    if (any(joins)) {
      c.extend(joins[0] ? 0 : joins[1] ? 1 : joins[2] ? 2 : 3, point_ned, life_s);
      return;
    }
  }
  replace_farthest(point_ned, life_s);
}

void Memory::advance(const Vec3 &travel_ned, float dt_s) {
  for (Columns &c : _columns) {
    const IntLanes alive = c.life_s > all(dt_s);
    const auto less = [&](Lanes value, float by) { return select(alive, value - by, all(0.f)); };
    c = {less(c.north, travel_ned[0]), less(c.east, travel_ned[1]), less(c.top, travel_ned[2]),
         less(c.bottom, travel_ned[2]), less(c.life_s, dt_s)};
  }
}

// What is really there is seen and remembered again. What has gone must not stay in the way.
void Memory::doubt(const Rot3 &body_from_ned) {
  for (Columns &c : _columns) {
    const PointBlock p = c.nearest_frd(body_from_ned);
    const Lanes across = p.x * kInViewAcross, down = p.x * kInViewDown;
    const IntLanes in_view = (p.y < across) & (p.y > -across) & (p.z < down) & (p.z > -down);
    c.life_s = select(in_view & (c.life_s > all(kInViewLifeS)), all(kInViewLifeS), c.life_s);
    c.life_s = select(p.range_squared() > all(kRangeM * kRangeM), all(0.f), c.life_s);
  }
}

void Memory::recall(const Rot3 &body_from_ned, PointBlock *blocks) const {
  for (int i = 0; i < kBlocks; ++i) {
    blocks[i] = _columns[i].nearest_frd(body_from_ned);
  }
}

void Memory::clear() {
  for (Columns &c : _columns) {
    c = Columns{};
  }
}

void Memory::replace_farthest(const Vec3 &point_ned, float life_s) {
  Lanes farthest = all(remoteness(point_ned[0], point_ned[1], point_ned[2]));
  IntLanes block{-1, -1, -1, -1};
  for (int i = 0; i < kBlocks; ++i) {
    const PointBlock p = _columns[i].nearest_ned();
    const Lanes rank = select(p.alive(), remoteness(p.x, p.y, p.z), all(INFINITY));
    const IntLanes farther = rank > farthest;
    farthest = select(farther, rank, farthest);
    block = (farther & i) | (~farther & block);
  }
  int lane = 0;
  for (int other = 1; other < kLanes; ++other) {
    lane = farthest[other] > farthest[lane] ? other : lane;
  }
  if (block[lane] >= 0) {
    _columns[block[lane]].begin(lane, point_ned, life_s);
  }
}

PointBlock Memory::Columns::nearest_ned() const {
  const Lanes level = all(0.f);
  return {north, east, select(top > level, top, select(bottom < level, bottom, level)), life_s};
}

PointBlock Memory::Columns::nearest_frd(const Rot3 &body_from_ned) const {
  const PointBlock p = nearest_ned();
  const Vec3 *row = body_from_ned.row;
  return {p.dot(row[0]), p.dot(row[1]), p.dot(row[2]), life_s};
}

void Memory::Columns::begin(int lane, const Vec3 &point_ned, float new_life_s) {
  north[lane] = point_ned[0];
  east[lane] = point_ned[1];
  top[lane] = bottom[lane] = point_ned[2];
  life_s[lane] = new_life_s;
}

void Memory::Columns::extend(int lane, const Vec3 &point_ned, float new_life_s) {
  // An old or doubted column starts again, or a part that has gone would live on with the rest.
  if (life_s[lane] <= greater(kInViewLifeS, 0.5f * new_life_s)) {
    begin(lane, point_ned, new_life_s);
    return;
  }
  top[lane] = lesser(top[lane], point_ned[2]);
  bottom[lane] = greater(bottom[lane], point_ned[2]);
  // The nearer place stays, or the memory would slide along with the edge of the view.
  if (remoteness(point_ned[0], point_ned[1], 0.f) < remoteness(north[lane], east[lane], 0.f)) {
    north[lane] = point_ned[0];
    east[lane] = point_ned[1];
    life_s[lane] = new_life_s;
  }
}

} // namespace cbf

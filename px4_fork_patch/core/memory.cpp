// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "memory.hpp"

namespace cbf {
namespace {

constexpr float kRangeM = 5.f;
constexpr float kHeightM = 1.2f; // above or below: a floor that is remembered brakes a fast flight
constexpr float kSpacingM = 0.15f;
constexpr float kJoinedGapM = 0.8f; // in height: no vehicle flies through a smaller one
// Flight is mostly level, so a floor must not crowd out a post that is a little farther.
constexpr float kHeightWeight = 4.f;
constexpr float kInViewLifeS = 0.3f;

template <typename T> CBF_INLINE T remoteness_of(T north, T east, T down) {
  return north * north + east * east + down * down * (kHeightWeight * kHeightWeight);
}

} // namespace

CBF_INLINE PointBlock Memory::Columns::nearest_ned() const {
  const Lanes level = all(0.f);
  return {north, east, select(top > level, top, select(bottom < level, bottom, level)), life_s};
}

CBF_INLINE PointBlock Memory::Columns::nearest_frd(const Rot3 &body_from_ned) const {
  const PointBlock p = nearest_ned();
  const Vec3 *row = body_from_ned.row;
  return {p.dot(row[0]), p.dot(row[1]), p.dot(row[2]), life_s};
}

int Memory::remember(const Vec3 &point_ned, float life_s) {
  if (point_ned.dot(point_ned) > kRangeM * kRangeM || fabsf(point_ned[2]) > kHeightM) {
    return kLeastWork;
  }
  const float point_north = point_ned[0], point_east = point_ned[1], down = point_ned[2];
  for (Columns &c : _columns) {
    const Lanes north = c.north - point_north, east = c.east - point_east;
    const IntLanes is_near = north * north + east * east < all(kSpacingM * kSpacingM);
    if (!any(is_near)) {
      continue;
    }
    const IntLanes joins = is_near & (c.top < all(down + kJoinedGapM)) &
                           (c.bottom > all(down - kJoinedGapM)) & (c.life_s > all(0.f));
    if (any(joins)) {
      c.extend(first_lane(joins), point_ned, life_s);
      c.rank();
      return kLeastWork + static_cast<int>(&c - _columns) * kLanes + first_lane(joins);
    }
  }
  replace_farthest(point_ned, life_s);
  return kMostWork;
}

void Memory::advance(const Vec3 &travel_ned, float dt_s) {
  for (Columns &c : _columns) {
    const IntLanes alive = c.life_s > all(dt_s);
    const auto less = [&](Lanes value, float by) { return select(alive, value - by, all(0.f)); };
    c.north = less(c.north, travel_ned[0]);
    c.east = less(c.east, travel_ned[1]);
    c.top = less(c.top, travel_ned[2]);
    c.bottom = less(c.bottom, travel_ned[2]);
    c.life_s = less(c.life_s, dt_s);
    c.rank();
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
    c.remoteness = select(c.life_s > all(0.f), c.remoteness, all(INFINITY));
  }
}

void Memory::recall(const Rot3 &body_from_ned, PointBlock *blocks) const {
  for (int i = 0; i < kBlocks; ++i) {
    blocks[i] = _columns[i].nearest_frd(body_from_ned);
  }
}

void Memory::clear() {
  for (Columns &c : _columns) {
    c.life_s = all(0.f);
    c.remoteness = all(INFINITY);
  }
}

// Free places are taken at a stride. A point joins the first column that it fits, and if that were
// always the oldest, the vehicle would pass closer under a ceiling.
void Memory::replace_farthest(const Vec3 &point_ned, float life_s) {
  constexpr unsigned kStride = 4;
  float farthest = remoteness_of(point_ned[0], point_ned[1], point_ned[2]);
  int chosen = -1;
  for (unsigned first = 0; first < kStride; ++first) {
    for (unsigned i = first; i < kMemoryColumns; i += kStride) {
      const float remoteness = get(_columns[i / kLanes].remoteness, i % kLanes);
      if (remoteness > farthest) {
        farthest = remoteness;
        chosen = static_cast<int>(i);
      }
    }
  }
  if (chosen >= 0) {
    _columns[chosen / kLanes].begin(chosen % kLanes, point_ned, life_s);
    _columns[chosen / kLanes].rank();
  }
}

void Memory::Columns::rank() {
  const PointBlock p = nearest_ned();
  remoteness = select(p.alive(), remoteness_of(p.x, p.y, p.z), all(INFINITY));
}

void Memory::Columns::begin(int lane, const Vec3 &point_ned, float new_life_s) {
  set(north, lane, point_ned[0]);
  set(east, lane, point_ned[1]);
  set(top, lane, point_ned[2]);
  set(bottom, lane, point_ned[2]);
  set(life_s, lane, new_life_s);
}

void Memory::Columns::extend(int lane, const Vec3 &point_ned, float new_life_s) {
  // An old or doubted column starts again, or a part that has gone would live on with the rest.
  if (get(life_s, lane) <= greater(kInViewLifeS, 0.5f * new_life_s)) {
    begin(lane, point_ned, new_life_s);
    return;
  }
  set(top, lane, lesser(get(top, lane), point_ned[2]));
  set(bottom, lane, greater(get(bottom, lane), point_ned[2]));
  // The nearer place stays, or the memory would slide along with the edge of the view.
  if (remoteness_of(point_ned[0], point_ned[1], 0.f) <
      remoteness_of(get(north, lane), get(east, lane), 0.f)) {
    set(north, lane, point_ned[0]);
    set(east, lane, point_ned[1]);
    set(life_s, lane, new_life_s);
  }
}

} // namespace cbf

// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "seen_space.hpp"

#include <string.h>

namespace cbf {
namespace {

// Beside the vehicle's nose the view is narrower than the vehicle, so to set off at all it must
// take a short lane on trust. It does so only where it took off.
constexpr float kLaneWiderM = 0.15f, kLaneLongerM = 0.2f, kAtStartM = 0.25f;
constexpr float kSpareM = 0.55f; // for the cells' size, and to pass at some speed
constexpr float kRadPerDeg = 0.017453293f;
constexpr int kCellsPerStep = 500; // bounds the time
constexpr float kLongestTravelM = 1.f; // in one step

} // namespace

void SeenSpace::configure(float standoff_m, float half_angle_deg) {
  const float sine = sinf(clamped(half_angle_deg, +Sight::kNarrowestDeg, +Sight::kWidestDeg) * kRadPerDeg);
  _standoff_m = standoff_m;
  _clearing_m = clamped(standoff_m / sine + kSpareM, kSpareM, kFarthestM - kLaneLongerM);
}

int SeenSpace::cell_of(float offset_m) {
  return static_cast<int>(offset_m * (1.f / kCellM) + (kSide + 0.5f)) - kSide;
}

void SeenSpace::note(const Sight &sight, const Obstacles &obstacles) {
  // A vehicle that was carried off the map, as with the filter off, begins anew too.
  if (!_is_begun || !(seen_from(0, 0) & 1u)) {
    memset(_layers, 0, sizeof(_layers));
    _north_m = _east_m = _age_s = 0.f;
    _is_begun = true;
    _is_ready = false;
    _from_start_ned = {};
    _is_at_start = true;
  }
  const float lane_m = _is_at_start ? _clearing_m + kLaneLongerM : -INFINITY;
  Vec3 low = sight.eye_ned(), high = low;
  for (int corner = -2; corner <= 2; ++corner) {
    const Vec3 rim = sight.rim_ned(0.5f * static_cast<float>(corner));
    for (int axis = 0; axis < 2; ++axis) {
      low[axis] = lesser(lesser(low[axis], rim[axis]), -lane_m);
      high[axis] = greater(greater(high[axis], rim[axis]), lane_m);
    }
  }
  const auto cell = [](float offset_m) { return cell_of(clamped(offset_m, -kFarthestM, +kFarthestM)); };
  _left = {cell(low[0] + _north_m), cell(high[0] + _north_m), cell(low[1] + _east_m),
           cell(high[1] + _east_m)};
  obstacles.for_frame_ned([&](const Vec3 &point) {
    if (point.dot(point) < kFarthestM * kFarthestM && Sight::is_level(point)) {
      forget(cell_of(point[0] + _north_m), cell_of(point[1] + _east_m));
    }
  });
}

void SeenSpace::advance(const Vec3 &travel_ned, float dt_s, float life_s) {
  _is_begun = _is_begun && travel_ned.dot(travel_ned) < kLongestTravelM * kLongestTravelM;
  if (!_is_begun) {
    return;
  }
  const int rows = cell_of(_north_m + travel_ned[0]), columns = cell_of(_east_m + travel_ned[1]);
  _north_m = travel_ned[0] - north_of(rows);
  _east_m = travel_ned[1] - east_of(columns);
  // What wraps round is wiped as it passes the far side.
  for (int i = lesser(rows, 0); i < greater(rows, 0); ++i) {
    for (Layer &layer : _layers) {
      memset(layer[(_row + kSide / 2 + i) & (kSide - 1)], 0, sizeof(layer[0]));
    }
  }
  for (int i = lesser(columns, 0); i < greater(columns, 0); ++i) {
    for (int row = 0; row < kSide; ++row) {
      forget(row, kSide / 2 + i);
    }
  }
  _row = (_row + rows) & (kSide - 1);
  _column = (_column + columns) & (kSide - 1);
  _left = {_left.south - rows, _left.north - rows, _left.west - columns, _left.east - columns};
  _from_start_ned = _from_start_ned + level(travel_ned);
  _is_at_start = _is_at_start && _from_start_ned.dot(_from_start_ned) < kAtStartM * kAtStartM;

  _age_s += dt_s;
  if (_age_s > 0.5f * life_s) {
    renew_surroundings(); // they are out of view in a hover, and must not run out
    _young = 1 - _young;
    memset(_layers[_young], 0, sizeof(Layer));
    _age_s = 0.f;
  }
}

// 32 cells, from that one eastward.
uint32_t SeenSpace::seen_from(int row, int column) const {
  const int r = (_row + row) & (kSide - 1), c = (_column + column) & (kSide - 1);
  const int first = c / 32, second = (first + 1) % kWords;
  const uint64_t high = _layers[0][r][second] | _layers[1][r][second];
  return static_cast<uint32_t>((high << 32 | _layers[0][r][first] | _layers[1][r][first]) >> c % 32);
}

SeenSpace::Span SeenSpace::seen_span(int row) const {
  const uint32_t west = ~seen_from(row, -31), east = ~seen_from(row, 1);
  return {west ? -__builtin_clz(west) : -32, east ? 1 + __builtin_ctz(east) : 33};
}

void SeenSpace::forget(int row, int column) {
  word(0, row, column) &= ~bit(column);
  word(1, row, column) &= ~bit(column);
}

void SeenSpace::renew_surroundings() {
  const int reach = cell_of(_clearing_m);
  for (int row = -reach; row <= reach; ++row) {
    const float north_m = static_cast<float>(row) * kCellM;
    const int half = cell_of(sqrtf(greater(_clearing_m * _clearing_m - north_m * north_m, 0.f)));
    for (int column = -half; column <= half;) {
      const int first = (_column + column) & 31, count = lesser(32 - first, half - column + 1);
      word(_young, row, column) |= ((~0u >> (32 - count)) << first) & word(1 - _young, row, column);
      column += count;
    }
  }
}

void SeenSpace::go_on_noting(const Sight &sight) {
  const auto is_trusted = [&](float north_m, float east_m) {
    return north_m * north_m + east_m * east_m < 4.f * _standoff_m * _standoff_m ||
           sight.is_in_lane(north_m, east_m, _clearing_m + kLaneLongerM, _standoff_m + kLaneWiderM);
  };
  const int most_cells = _is_at_start ? kCellsPerStep * 2 / 3 : kCellsPerStep;
  for (int cells = 0; cells < most_cells && is_noting(); cells += _left.east - _left.west + 1) {
    const int row = _left.south++;
    const float north_m = north_of(row);
    for (int column = _left.west; column <= _left.east; ++column) {
      uint32_t &bits = word(_young, row, column);
      if (!(bits & bit(column)) && (sight.shows_free(north_m, east_of(column)) ||
                                    (_is_at_start && is_trusted(north_m, east_of(column))))) {
        bits |= bit(column);
      }
    }
  }
  _is_ready = _is_ready || !is_noting();
}

} // namespace cbf

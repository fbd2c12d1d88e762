#include "seen_space.hpp"

#include <string.h>

namespace cbf {
namespace {

// From this far, a view of 25 degrees to each side is wider than the vehicle's stand-off.
constexpr float kSurroundingsM = 2.2f;
constexpr float kLongestTravelM = 1.f; // in one step

} // namespace

int SeenSpace::cell_of(float offset_m) {
  return static_cast<int>(offset_m * (1.f / kCellM) + (kSide + 0.5f)) - kSide;
}

void SeenSpace::note(const Sight &sight, const Obstacles &obstacles) {
  // A vehicle that was carried off the map, as with the filter off, begins anew too.
  if (!_is_begun || !(seen_from(0, 0) & 1u)) {
    memset(_layers, 0, sizeof(_layers));
    _north_m = _east_m = _age_s = 0.f;
    _is_begun = true;
    free_surroundings(false, _young);
  }
  free_fan(sight);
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

  _age_s += dt_s;
  if (_age_s > 0.5f * life_s) {
    free_surroundings(true, _young); // they are out of view in a hover, and must not run out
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

void SeenSpace::free_surroundings(bool only_if_seen, int layer) {
  const int reach = cell_of(kSurroundingsM);
  for (int row = -reach; row <= reach; ++row) {
    const float north_m = static_cast<float>(row) * kCellM;
    const int half = cell_of(sqrtf(greater(kSurroundingsM * kSurroundingsM - north_m * north_m, 0.f)));
    for (int column = -half; column <= half; ++column) {
      word(layer, row, column) |= bit(column) & (only_if_seen ? word(1 - layer, row, column) : ~0u);
    }
  }
}

void SeenSpace::free_fan(const Sight &sight) {
  Vec3 low = sight.eye_ned(), high = low;
  for (int corner = -2; corner <= 2; ++corner) {
    const Vec3 rim = sight.rim_ned(0.5f * static_cast<float>(corner));
    for (int axis = 0; axis < 2; ++axis) {
      low[axis] = lesser(low[axis], rim[axis]);
      high[axis] = greater(high[axis], rim[axis]);
    }
  }
  const auto cell = [](float offset_m) { return cell_of(clamped(offset_m, -kFarthestM, +kFarthestM)); };
  const int west = cell(low[1] + _east_m), east = cell(high[1] + _east_m);
  for (int row = cell(low[0] + _north_m), last = cell(high[0] + _north_m); row <= last; ++row) {
    for (int column = west; column <= east; ++column) {
      uint32_t &cells = word(_young, row, column);
      if (!(cells & bit(column)) && sight.shows_free(north_of(row), east_of(column))) {
        cells |= bit(column);
      }
    }
  }
}

} // namespace cbf

// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "terrain.hpp"

#include <string.h>

#include "memory.hpp"

namespace cbf {
namespace {

constexpr int kCellShift = 5;
constexpr float kUnitsPerM = 80.f; // so a cell is 0.4 m wide
constexpr float kRangeM = 5.f, kFarthestM = 6.4f, kSameHeightM = 0.05f;
constexpr float kLongestLifeS = 600.f;
constexpr float kLeadS = 0.3f, kMostLeadM = 0.8f;
// What the vehicle hovers over cannot be seen again, so it is kept three times as long.
constexpr float kBeneathM = 1.f, kBeneathAgeing = 1.f / 3;
constexpr uint16_t kInViewLifeCs = 50;

CBF_INLINE uint16_t shifted(uint16_t place, float by) {
  return static_cast<uint16_t>(place + static_cast<int>(by));
}

} // namespace

CBF_INLINE Vec3 Terrain::from_vehicle_ned(const Cell &cell) const {
  const auto along = [&](int axis) __attribute__((always_inline)) {
    const int16_t units = static_cast<int16_t>(cell.place[axis] - _place[axis]);
    return (static_cast<float>(units) - _rest[axis]) * (1.f / kUnitsPerM);
  };
  return {{along(0), along(1), along(2)}};
}

void Terrain::remember(const Vec3 &point_ned, float life_s) {
  if (!(point_ned.dot(point_ned) < kRangeM * kRangeM)) {
    return;
  }
  const Vec3 units = point_ned * kUnitsPerM + _rest;
  const Cell seen{
      {shifted(_place[0], units[0]), shifted(_place[1], units[1]), shifted(_place[2], units[2])},
      static_cast<uint16_t>(100.f * lesser(life_s, kLongestLifeS))};
  Cell &cell = _cells[(seen.place[0] >> kCellShift) % kSide][(seen.place[1] >> kCellShift) % kSide];
  const float held_down_m = from_vehicle_ned(cell)[2];
  if (cell.life_cs <= seen.life_cs / 2 || held_down_m < 0.f ||
      point_ned[2] < held_down_m + kSameHeightM) {
    cell = seen;
  }
}

void Terrain::advance(const Vec3 &travel_ned, float dt_s, const Rot3 &ned_from_body,
                      bool frames_come) {
  if (!(travel_ned.dot(travel_ned) < kFarthestM * kFarthestM)) {
    clear();
    return;
  }
  for (int axis = 0; axis < 3; ++axis) {
    const float units = _rest[axis] + travel_ned[axis] * kUnitsPerM;
    _place[axis] = shifted(_place[axis], units);
    _rest[axis] = units - static_cast<float>(static_cast<int>(units));
    const float lead_m = travel_ned[axis] * kLeadS / greater(dt_s, 1e-3f);
    _lead[axis] = clamped(lead_m, -kMostLeadM, kMostLeadM) * kUnitsPerM;
  }
  for (Cell &cell : _cells[_next_row]) {
    if (cell.life_cs > 0) {
      age(cell, ned_from_body, frames_come);
    }
  }
  _sweep_s += dt_s;
  _next_row = (_next_row + 1) % kSide;
  if (_next_row == 0) {
    _last_sweep_s = lesser(_sweep_s, kLongestLifeS);
    _sweep_s = 0.f;
  }
}

void Terrain::age(Cell &cell, const Rot3 &ned_from_body, bool frames_come) const {
  const Vec3 p = from_vehicle_ned(cell), *row = ned_from_body.row;
  const Vec3 frd = row[0] * p[0] + row[1] * p[1] + row[2] * p[2];
  const float away_squared = p[0] * p[0] + p[1] * p[1];
  const float ageing = away_squared < kBeneathM * kBeneathM ? kBeneathAgeing : 1.f;
  const int left_cs = cell.life_cs - static_cast<int>(100.f * ageing * _last_sweep_s + 0.5f);
  cell.life_cs = static_cast<uint16_t>(away_squared < kFarthestM * kFarthestM ? greater(left_cs, 0) : 0);
  if (frames_come && fabsf(frd[1]) < frd[0] * kInViewAcross && fabsf(frd[2]) < frd[0] * kInViewDown) {
    cell.life_cs = lesser(cell.life_cs, kInViewLifeCs);
  }
}

void Terrain::recall(const Rot3 &ned_from_body, PointBlock *blocks) const {
  constexpr float kToFirstCell = -0.5f * ((kWindow - 1) << kCellShift);
  const int first_row = shifted(_place[0], _lead[0] + kToFirstCell) >> kCellShift;
  const int first_column = shifted(_place[1], _lead[1] + kToFirstCell) >> kCellShift;
  const Vec3 *row = ned_from_body.row;
  for (int i = 0; i < kWindow * kWindow; ++i) {
    const Cell &cell = _cells[(first_row + i / kWindow) % kSide][(first_column + i % kWindow) % kSide];
    const Vec3 p = cell.life_cs > 0 ? from_vehicle_ned(cell) : Vec3{};
    put_point(blocks, i, row[0] * p[0] + row[1] * p[1] + row[2] * p[2], cell.life_cs > 0 ? 1.f : 0.f);
  }
}

void Terrain::clear() { memset(_cells, 0, sizeof(_cells)); }

} // namespace cbf

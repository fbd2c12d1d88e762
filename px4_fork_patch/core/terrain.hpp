// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// A map from above of what the vehicle may later sink onto: the highest point in each cell.
//
// The camera sees a roof only well ahead, so all of it must be kept until the vehicle is over it.
#pragma once

#include "points.hpp"

namespace cbf {

class Terrain {
public:
  static constexpr int kWindow = 8; // cells on a side, around the vehicle
  static constexpr int kBlocks = blocks_for(kWindow * kWindow);

  void remember(const Vec3 &point_ned, float life_s);
  // While frames come, what lies in view is forgotten unless it is seen again.
  void advance(const Vec3 &travel_ned, float dt_s, const Rot3 &ned_from_body, bool frames_come);
  // Writes the points of the window, in the body frame.
  void recall(const Rot3 &ned_from_body, PointBlock *blocks) const;
  void clear();

private:
  static constexpr int kSide = 32;

  // Places are whole units, which wrap round. So do the rows and columns.
  struct Cell {
    uint16_t place[3];
    uint16_t life_cs;
  };

  Vec3 from_vehicle_ned(const Cell &cell) const;
  void age(Cell &cell, const Rot3 &ned_from_body, bool frames_come) const;

  Cell _cells[kSide][kSide]{};
  uint16_t _place[3]{}; // of the vehicle
  Vec3 _rest{};         // of its place, in units
  Vec3 _lead{};         // of the window's middle, in units
  int _next_row = 0;    // one row is aged in each step
  float _sweep_s = 0.f, _last_sweep_s = 0.f;
};

} // namespace cbf

// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// A map from above of where the camera has lately seen free space: one bit for each cell.
//
// To forget is safe here, since what is not on the map counts as an obstacle.
#pragma once

#include "sight.hpp"

namespace cbf {

class SeenSpace {
public:
  static constexpr float kFarthestM = 5.f;

  void configure(float standoff_m, float half_angle_deg);
  // From this far away, the view is wide enough to clear a way for the vehicle.
  float clearing_m() const { return _clearing_m; }

  // Takes the frame's points off the map. Its free space then goes onto it over several steps.
  void note(const Sight &sight, const Obstacles &obstacles);
  bool is_noting() const { return _is_begun && _left.south <= _left.north; }
  void go_on_noting(const Sight &sight);
  void advance(const Vec3 &travel_ned, float dt_s, float life_s);
  void clear() { _is_begun = false; }

  // Calls visit(north_m, east_m) with the nearest unseen cell on each side, in each row of cells.
  template <typename Visit> CBF_INLINE void for_edge(const Visit &visit) const {
    for (int row = -kReach; _is_begun && _is_ready && row <= kReach; ++row) {
      const Span span = row == -kReach || row == kReach ? Span{0, 1} : seen_span(row);
      visit(north_of(row), east_of(span.west));
      visit(north_of(row), east_of(span.east));
    }
  }

private:
  static constexpr float kCellM = 0.15f;
  static constexpr int kSide = 128, kWords = kSide / 32, kReach = 33;

  struct Span {
    int west, east; // the first cells that are not seen
  };
  struct Box {
    int south, north, west, east;
  };
  typedef uint32_t Layer[kSide][kWords];

  // Rows and columns count from the vehicle's cell, and the layers wrap round.
  CBF_INLINE float north_of(int row) const { return static_cast<float>(row) * kCellM - _north_m; }
  CBF_INLINE float east_of(int column) const {
    return static_cast<float>(column) * kCellM - _east_m;
  }
  CBF_INLINE uint32_t &word(int layer, int row, int column) {
    return _layers[layer][(_row + row) & (kSide - 1)][((_column + column) & (kSide - 1)) / 32];
  }
  CBF_INLINE uint32_t bit(int column) const { return 1u << ((_column + column) & 31); }
  static int cell_of(float offset_m);
  Span seen_span(int row) const;
  uint32_t seen_from(int row, int column) const;
  void forget(int row, int column);
  CBF_OWN_FRAME void renew_surroundings();

  float _standoff_m = 0.f, _clearing_m = 0.f;

  // Sights go into the young layer. At each half of the life the other is wiped, and they swap.
  Layer _layers[2]{};
  int _young = 0;
  float _age_s = 0.f;
  int _row = 0, _column = 0;
  float _north_m = 0.f, _east_m = 0.f; // of the vehicle, from the middle of its cell
  bool _is_begun = false;
  bool _is_ready = false; // the first sight is on the map
  Box _left{};            // the cells that the sight has yet to be held against
  Vec3 _from_start_ned{};
  bool _is_at_start = false;
};

} // namespace cbf

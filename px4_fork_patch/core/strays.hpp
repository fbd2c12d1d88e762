// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// Holds back false near points, such as a depth camera makes of dust or at an edge.
//
// In a still world no point appears where the vehicle can no longer stop for it. One that does so
// all alone counts only once the next frames have shown it too.
#pragma once

#include "obstacles.hpp"
#include "stopping.hpp"

namespace cbf {

class Strays {
public:
  // Call it once in each step.
  void advance(const Vec3 &travel_ned);
  // Returns the chunk with NaN in place of each point that has fewer than `witnesses` near it.
  const Chunk &screen(const Chunk &chunk, int witnesses, const Stopping &rule,
                      const Obstacles &obstacles, const Rot3 &ned_from_body);

private:
  // With more witnesses, the suspects of a lone real point could not all be kept.
  static constexpr int kSuspects = 8, kMostWitnesses = 2;
  // These bound the time. A point that is not looked at is believed.
  static constexpr int kChunksPerStep = 2, kSearchesPerStep = 3;

  struct Suspect {
    Vec3 point_ned; // from the vehicle
    int chunks_left;
  };

  CBF_OWN_FRAME int count_near(const Chunk &chunk, int index, const Obstacles &obstacles,
                               const Vec3 &point_ned) const;

  Suspect _suspects[kSuspects]{};
  int _next = 0, _chunks_left = 0, _searches_left = 0;
  Chunk _screened{};
};

} // namespace cbf

// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// Feeds the filter seeded streams of good and broken input. Built with the sanitizers.
#include <cstdio>
#include <cstdlib>
#include <random>

#include "safety_filter.hpp"

using namespace cbf;

namespace {

struct Source {
  std::mt19937 engine;
  float broken_share;

  float between(float low, float high) {
    return std::uniform_real_distribution<float>(low, high)(engine);
  }
  bool broken() { return between(0, 1) < broken_share; }
  float number(float size) {
    const float odd[] = {NAN, INFINITY, -INFINITY, 0.f, 3e38f, -3e38f, 1e-40f};
    return broken() ? odd[engine() % 7] : between(-size, size);
  }
  Vec3 vector(float size) { return {{number(size), number(size), number(size)}}; }
  uint32_t field(uint32_t right) { return broken() ? engine() >> engine() % 32 : right; }

  Chunk chunk() {
    const uint32_t total = engine() % (kMaxPoints + 1), count = total / kChunkPoints + 1;
    Chunk c{};
    c.chunk_id = static_cast<uint8_t>(field(engine() % count));
    c.num_chunks = static_cast<uint8_t>(field(count));
    c.num_points_chunk = static_cast<uint8_t>(field(kChunkPoints));
    c.num_points_total = field(total);
    for (int i = 0; i < kChunkPoints; ++i) {
      c.x[i] = number(5), c.y[i] = number(3), c.z[i] = number(3);
    }
    return c;
  }
};

// Whatever the chunks hold, the answer to a sound command is finite and within the limits.
bool survives(unsigned seed) {
  Source source{std::mt19937(seed), 0.f};
  Parameters parameters;
  parameters.enabled = true;
  parameters.kappa = source.between(1, 100);
  parameters.lp_gain_in = parameters.lp_gain_out = 1.f;
  parameters.move_points = seed % 4 != 0;
  const bool breaks_state = seed % 3 == 0;
  SafetyFilter filter;
  filter.configure(parameters);
  uint64_t time_us = 0;
  for (int step = 0; step < 400; ++step) {
    source.broken_share = breaks_state ? 0.01f : 0.f;
    time_us += source.field(10000);
    const Rot3 attitude = Rot3::from_quaternion(1, source.number(0.2f), source.number(0.2f),
                                                source.number(1));
    filter.observe({time_us, attitude, source.vector(6), false, source.vector(0.05f)});
    const Vec3 nominal = source.vector(8);
    source.broken_share = 0.05f * static_cast<float>(seed % 5);
    for (unsigned count = source.engine() % 4; count > 0; --count) {
      filter.add(source.chunk());
    }
    const Vec3 safe = filter.filter(nominal);
    const Vec3 body = attitude.inverse() * safe;
    const float largest = greater(fabsf(body[0]), greater(fabsf(body[1]), fabsf(body[2])));
    if (!breaks_state && (!is_finite(safe) || largest > 3.001f || filter.debug().qp_fail)) {
      std::printf("seed %u, step %d: %g %g %g\n", seed, step, body[0], body[1], body[2]);
      return false;
    }
  }
  return true;
}

} // namespace

int main(int, char **arguments) {
  const unsigned seeds = static_cast<unsigned>(std::atoi(arguments[1]));
  for (unsigned seed = 0; seed < seeds; ++seed) {
    if (!survives(seed)) {
      return 1;
    }
  }
  std::printf("%u streams\n", seeds);
}

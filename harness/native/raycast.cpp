#include "raycast.hpp"

#include <algorithm>
#include <vector>

namespace sim {
using namespace cbf;
namespace {

// The part of a ray that lies inside a solid. Branch-free, so that the loop is vectorised.
struct Span {
  float enter = 0.f;
  float leave = INFINITY;

  void cut(float from, float to) {
    enter = greater(enter, from);
    leave = lesser(leave, to);
  }
  void cut_slab(float origin, float direction, float half_width) {
    const float per_direction = 1.f / direction;
    const float a = (-half_width - origin) * per_direction;
    const float b = (half_width - origin) * per_direction;
    cut(lesser(a, b), greater(a, b));
  }
  void cut_round(const Vec3 &origin, const Vec3 &direction, float radius) {
    const float per_a = 1.f / greater(direction.dot(direction), 1e-12f);
    const float middle = -origin.dot(direction) * per_a;
    const Vec3 nearest = origin + direction * middle;
    const float half_squared = (radius * radius - nearest.dot(nearest)) * per_a;
    const float half = sqrtf(greater(half_squared, 0.f));
    cut(middle - half, half_squared < 0.f ? -1.f : middle + half);
  }
};

// With no fused multiply-add, so that both versions give the same ranges.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define ALSO_FOR_AVX2 __attribute__((target_clones("avx2", "default")))
#else
#define ALSO_FOR_AVX2
#endif

template <Shape shape>
ALSO_FOR_AVX2 void cast(const Vec3 half_size, const Rot3 turn, const Vec3 origin, const float *__restrict rays,
          float *__restrict ranges, size_t count) {
  for (size_t i = 0; i < count; ++i) {
    const Vec3 direction = turn * Vec3{{rays[i], rays[count + i], rays[2 * count + i]}};
    Span span;
    if constexpr (shape == Shape::Box) {
      span.cut_slab(origin[0], direction[0], half_size[0]);
      span.cut_slab(origin[1], direction[1], half_size[1]);
    } else if constexpr (shape == Shape::Cylinder) {
      span.cut_round({{origin[0], origin[1], 0.f}}, {{direction[0], direction[1], 0.f}}, half_size[0]);
    } else {
      span.cut_round(origin, direction, half_size[0]);
    }
    if constexpr (shape != Shape::Sphere) {
      span.cut_slab(origin[2], direction[2], half_size[2]);
    }
    ranges[i] = lesser(ranges[i], span.enter <= span.leave ? span.enter : INFINITY);
  }
}

} // namespace

void cast_rays(Shape shape, const Vec3 &half_size, const Rot3 &solid_from_sensor,
               const Vec3 &origin, const float *rays, float *ranges, size_t count) {
  const auto run = shape == Shape::Box        ? cast<Shape::Box>
                   : shape == Shape::Cylinder ? cast<Shape::Cylinder>
                                              : cast<Shape::Sphere>;
  run(half_size, solid_from_sensor, origin, rays, ranges, count);
}

// Neighbouring rays form a narrow cone, which most triangles lie wholly outside of.
void cast_at_triangles(const float *corners, size_t triangle_count, const float *rays,
                       float *ranges, size_t count) {
  constexpr size_t kBundle = 32;
  constexpr float kSeam = 1e-6f; // so that no ray slips between two triangles
  const auto at = [](const float *values, size_t i) {
    return Vec3{{values[3 * i], values[3 * i + 1], values[3 * i + 2]}};
  };
  const auto unit = [](const Vec3 &v) { return v * (1.f / sqrtf(v.dot(v))); };
  std::vector<std::pair<Vec3, float>> cones; // an axis, and how far a ray strays from it
  for (size_t first = 0; first < count; first += kBundle) {
    const size_t end = std::min(first + kBundle, count);
    const Vec3 axis = at(rays, (first + end) / 2);
    float spread = 0.f;
    for (size_t i = first; i < end; ++i) {
      spread = greater(spread, (at(rays, i) - axis).dot(at(rays, i) - axis));
    }
    cones.emplace_back(axis, sqrtf(spread) + kSeam);
  }
  for (size_t t = 0; t < triangle_count; ++t) {
    const Vec3 a = at(corners, 3 * t), b = at(corners, 3 * t + 1), c = at(corners, 3 * t + 2);
    const Vec3 normal = (b - a).cross(c - a);
    const float height = a.dot(normal), side = height < 0.f ? -1.f : 1.f;
    if (height == 0.f) {
      continue;
    }
    const Vec3 edges[] = {unit(a.cross(b - a)) * side, unit(b.cross(c - b)) * side,
                          unit(c.cross(a - c)) * side};
    const auto inside = [&](const Vec3 &ray) {
      return lesser(edges[0].dot(ray), lesser(edges[1].dot(ray), edges[2].dot(ray)));
    };
    for (size_t k = 0; k < cones.size(); ++k) {
      if (inside(cones[k].first) >= -cones[k].second) {
        for (size_t i = k * kBundle; i < std::min((k + 1) * kBundle, count); ++i) {
          const float range = height / normal.dot(at(rays, i));
          if (inside(at(rays, i)) >= -kSeam && range > 0.f) {
            ranges[i] = lesser(ranges[i], range);
          }
        }
      }
    }
  }
}

ALSO_FOR_AVX2 void nearest_in_bins(const float *ranges, const int32_t *runs, size_t run_count,
                                   float *nearest, int32_t *pixels) {
  for (const int32_t *run = runs; run < runs + 3 * run_count; run += 3) {
    const int32_t bin = run[0];
    float least = nearest[bin];
    for (int32_t pixel = run[1]; pixel < run[2]; ++pixel) {
      if (__builtin_expect(ranges[pixel] < least, 0)) {
        least = ranges[pixel];
        pixels[bin] = pixel;
      }
    }
    nearest[bin] = least;
  }
}

} // namespace sim

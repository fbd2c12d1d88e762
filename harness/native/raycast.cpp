#include "raycast.hpp"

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

template <Shape shape>
void cast(const Vec3 half_size, const Rot3 turn, const Vec3 origin, const float *__restrict rays,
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

} // namespace sim

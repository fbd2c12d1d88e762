#include "raycast.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

namespace sim {
using namespace cbf;
namespace {

constexpr size_t kBundle = 16;
constexpr float kWideBundle = 0.15f;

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
ALSO_FOR_AVX2 void cast(const Vec3 half_size, const Rot3 turn, const Vec3 origin,
                        const float *__restrict rays, size_t stride, float *__restrict ranges,
                        size_t count, float limit) {
  for (size_t i = 0; i < count; ++i) {
    const Vec3 direction = turn * Vec3{{rays[i], rays[stride + i], rays[2 * stride + i]}};
    Span span{0.f, limit};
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

auto caster(Shape shape) {
  return shape == Shape::Box        ? cast<Shape::Box>
         : shape == Shape::Cylinder ? cast<Shape::Cylinder>
                                    : cast<Shape::Sphere>;
}

// Negative inside. `away` becomes the distance's gradient, in the solid's frame.
double distance_to(const Primitive &solid, const Vec &point_ned_m, Vec &away) {
  const Vec local = solid.ned_from_solid.inverse() * (point_ned_m - solid.position_ned_m);
  // A round shape is a box whose first axis points from its middle to the point.
  const int round_axes = solid.shape == Shape::Sphere ? 3 : solid.shape == Shape::Cylinder ? 2 : 1;
  Vec radial{};
  for (int axis = 0; axis < round_axes; ++axis) {
    radial[axis] = local[axis];
  }
  const double radius = std::sqrt(radial.dot(radial));
  Vec outwards = radius > 0 ? radial * (1 / radius) : Vec{{1, 0, 0}};
  double deepest = radius - solid.half_size[0];
  Vec beyond = outwards * std::max(deepest, 0.0);
  for (int axis = round_axes; axis < 3; ++axis) {
    const double excess = std::abs(local[axis]) - solid.half_size[axis];
    beyond[axis] = std::copysign(std::max(excess, 0.0), local[axis]);
    if (excess > deepest) {
      deepest = excess, outwards = {};
      outwards[axis] = std::copysign(1.0, local[axis]);
    }
  }
  const double outside = std::sqrt(beyond.dot(beyond));
  away = outside > 0 ? beyond * (1 / outside) : outwards;
  return outside > 0 ? outside : deepest;
}

} // namespace

void nearest_primitives(const std::vector<Primitive> &solids, const double *points_ned_m,
                        size_t count, int64_t *indices, double *distances_m, double *away_ned) {
  // No distance shrinks faster than the path through the points grows. So a solid needs no new
  // look until the path, with the nearest distance added, has reached its mark.
  std::vector<double> marks_m(solids.size(), -INFINITY);
  double path_m = 0;
  size_t best = 0;
  Vec last{};
  for (size_t i = 0; i < count; ++i) {
    const Vec point{{points_ned_m[3 * i], points_ned_m[3 * i + 1], points_ned_m[3 * i + 2]}};
    const double step_m = std::sqrt((point - last).dot(point - last));
    Vec away, other_away;
    double least_m = distance_to(solids[best], point, away);
    if (std::isfinite(step_m)) {
      path_m += step_m, last = point;
      for (size_t k = 0; k < solids.size(); ++k) {
        if (marks_m[k] < path_m + least_m) {
          const double distance_m = distance_to(solids[k], point, other_away);
          marks_m[k] = path_m + distance_m;
          if (distance_m < least_m) {
            least_m = distance_m, best = k, away = other_away;
          }
        }
      }
    }
    indices[i] = int64_t(best), distances_m[i] = least_m;
    away = solids[best].ned_from_solid * away;
    for (int axis = 0; axis < 3; ++axis) {
      away_ned[3 * i + axis] = away[axis];
    }
  }
}

void cast_rays(Shape shape, const Vec3 &half_size, const Rot3 &solid_from_sensor,
               const Vec3 &origin, const float *rays, float *ranges, size_t count) {
  caster(shape)(half_size, solid_from_sensor, origin, rays, count, ranges, count, INFINITY);
}

Camera::Camera(const float *rays, size_t count, Vec mount_frd_m, Rot body_from_sensor,
               float max_range_m)
    : _rays(rays, rays + 3 * count), _mount_frd_m(mount_frd_m), _body_from_sensor(body_from_sensor),
      _max_range_m(max_range_m) {
  const auto ray = [&](size_t i) { return Vec3{{rays[i], rays[count + i], rays[2 * count + i]}}; };
  const size_t bundles = (count + kBundle - 1) / kBundle;
  _half_view_rad = std::acos(std::clamp(*std::min_element(rays, rays + count), -1.f, 1.f)) + 1e-3;
  _axes.resize(3 * bundles);
  for (size_t k = 0; k < bundles; ++k) {
    const size_t first = k * kBundle, end = std::min(first + kBundle, count);
    const Vec3 axis = ray((first + end) / 2);
    float squared = 0.f;
    for (size_t i = first; i < end; ++i) {
      squared = greater(squared, (ray(i) - axis).dot(ray(i) - axis));
    }
    for (int part = 0; part < 3; ++part) {
      _axes[part * bundles + k] = axis[part];
    }
    if (sqrtf(squared) > kWideBundle) {
      _wide.push_back(k);
    } else {
      _spread = greater(_spread, sqrtf(squared));
    }
  }
}

void Camera::look(const BodyState &body, const std::vector<Primitive> &solids, float *ranges) const {
  const auto narrowed = [](const Vec &v) { return Vec3{{float(v[0]), float(v[1]), float(v[2])}}; };
  const size_t count = size(), bundles = _axes.size() / 3;
  const Rot ned_from_body = body.ned_from_body();
  const Vec eye_ned_m = body.position_ned_m + ned_from_body * _mount_frd_m;
  const Vec ahead_ned = ned_from_body * _body_from_sensor.column(0);
  std::fill_n(ranges, count, INFINITY);
  std::vector<float> reaches(bundles);
  for (const Primitive &solid : solids) {
    const Vec offset_m = eye_ned_m - solid.position_ned_m;
    const double radius_m = std::sqrt(solid.half_size.dot(solid.half_size)) + 0.01;
    const double range_m = std::sqrt(offset_m.dot(offset_m));
    if (range_m > radius_m + _max_range_m ||
        (range_m > radius_m && std::acos(-offset_m.dot(ahead_ned) / range_m) >
                                   _half_view_rad + std::asin(radius_m / range_m))) {
      continue;
    }
    const Vec3 half_size = narrowed(solid.half_size);
    const Rot solid_from_ned = solid.ned_from_solid.inverse();
    const Vec3 origin = narrowed(solid_from_ned * offset_m);
    const auto axis = [&](int i) {
      return narrowed(solid_from_ned * (ned_from_body * _body_from_sensor.column(i)));
    };
    const Rot3 turn = Rot3{{axis(0), axis(1), axis(2)}}.inverse();

    // A ray can hit the solid only if its bundle's axis hits one that is grown by their distance.
    const float growth = _spread * lesser(_max_range_m, float(range_m + radius_m)) + 1e-3f;
    const Vec3 grown = half_size + Vec3{{growth, growth, growth}};
    std::fill(reaches.begin(), reaches.end(), INFINITY);
    caster(solid.shape)(grown, turn, origin, _axes.data(), bundles, reaches.data(), bundles,
                        _max_range_m);
    for (const size_t k : _wide) {
      reaches[k] = 0.f;
    }
    for (size_t first = 0, end; first < bundles; first = end + 1) {
      for (end = first; end < bundles && reaches[end] < INFINITY;) {
        ++end;
      }
      if (const size_t start = first * kBundle; end > first) {
        caster(solid.shape)(half_size, turn, origin, &_rays[start], count, ranges + start,
                            std::min(end * kBundle, count) - start, _max_range_m);
      }
    }
  }
}

ALSO_FOR_AVX2 void nearest_in_cells(const float *ranges, const float *errors,
                                    const std::vector<int> &row_edges,
                                    const std::vector<int> &column_edges, float *nearest,
                                    int32_t *pixels) {
  const int width = column_edges.back();
  std::vector<float> least_store(width), row_store(width);
  float *__restrict least = least_store.data(), *__restrict rows = row_store.data();
  for (size_t band = 0; band + 1 < row_edges.size(); ++band) {
    std::fill_n(least, width, INFINITY);
    for (int row = row_edges[band]; row < row_edges[band + 1]; ++row) {
      int seen = 0; // most rows of most frames show nothing, and their noise need not be fetched
      for (int column = 0; column < width; ++column) {
        seen |= ranges[row * width + column] < INFINITY;
      }
      if (!seen) {
        continue;
      }
      for (int column = 0; column < width; ++column) {
        const float range = ranges[row * width + column] + errors[row * width + column];
        const float so_far = least[column], so_far_row = rows[column];
        rows[column] = range < so_far ? float(row) : so_far_row;
        least[column] = range < so_far ? range : so_far;
      }
    }
    for (size_t cell = 0; cell + 1 < column_edges.size(); ++cell) {
      int best = column_edges[cell];
      for (int column = best + 1; column < column_edges[cell + 1]; ++column) {
        const bool is_level = least[column] == least[best] && rows[column] < rows[best];
        best = least[column] < least[best] || is_level ? column : best;
      }
      *nearest++ = least[best];
      *pixels++ = int32_t(rows[best]) * width + best;
    }
  }
}

} // namespace sim

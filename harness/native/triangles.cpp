#include "triangles.hpp"

#include <algorithm>
#include <cmath>

#include "raycast.hpp"

namespace sim {
using namespace cbf;
namespace {

constexpr size_t kTileRows = 4, kTileColumns = 8, kLanes = kTileRows * kTileColumns;
constexpr size_t kLeafTriangles = 4;
constexpr float kSeam = 2e-7f;    // rad; edges overlap by this, so that no ray slips between two
constexpr float kGrazing = 1e-4f; // rad; a ray that lies flatter has no range that can be trusted

struct Tile {
  float ray[3][kLanes], per_ray[3][kLanes], range[kLanes];
};

struct Eye {
  Vec at_m;
  Vec3 low, high; // a box around it, so that no rounding lets a ray miss a node
  bool sees_backs;
};

CBF_INLINE bool meets(const Tile &tile, const Triangles::Node &node, const Eye &eye) {
  const Vec3 low = node.low - eye.high, high = node.high - eye.low;
  int any = 0;
  for (size_t i = 0; i < kLanes; ++i) {
    float enter = 0.f, leave = tile.range[i];
    for (int axis = 0; axis < 3; ++axis) {
      const float a = low[axis] * tile.per_ray[axis][i], b = high[axis] * tile.per_ray[axis][i];
      enter = greater(enter, lesser(a, b));
      leave = lesser(leave, greater(a, b));
    }
    any |= enter <= leave;
  }
  return any;
}

// A ray is inside if it is on the inner side of the plane through the eye and each edge. The planes
// are found in double precision, since a small, far triangle's corners lie in nearly one direction.
CBF_INLINE void hit(Tile &tile, const Triangles::Triangle &corners, const Eye &eye) {
  const auto seen = [&](int i) { return Vec{{corners[i][0], corners[i][1], corners[i][2]}} - eye.at_m; };
  const Vec a = seen(0), b = seen(1), c = seen(2), normal = (b - a).cross(c - a);
  const double height = a.dot(normal), side = height < 0 ? -1 : 1;
  if (!(height < 0 || (height > 0 && eye.sees_backs))) {
    return;
  }
  const auto inwards = [&](const Vec &v) {
    return Vec3{{float(side * v[0]), float(side * v[1]), float(side * v[2])}};
  };
  const auto size = [](const Vec3 &v) { return fabsf(v[0]) + fabsf(v[1]) + fabsf(v[2]); };
  const Vec3 p = inwards(a.cross(b)), q = inwards(b.cross(c)), r = inwards(c.cross(a));
  const Vec3 away = inwards(normal);
  const float least_p = -kSeam * size(p), least_q = -kSeam * size(q), least_r = -kSeam * size(r);
  const float depth = side * height, least_slope = kGrazing * size(away);
  for (size_t i = 0; i < kLanes; ++i) {
    const auto along = [&](const Vec3 &v) {
      return v[0] * tile.ray[0][i] + v[1] * tile.ray[1][i] + v[2] * tile.ray[2][i];
    };
    const float slope = along(away), range = depth / slope;
    const bool is_inside = (along(p) >= least_p) & (along(q) >= least_q) & (along(r) >= least_r);
    tile.range[i] = is_inside & (slope > least_slope) & (range < tile.range[i]) ? range : tile.range[i];
  }
}

ALSO_FOR_AVX2 void descend(Tile &__restrict tile, const Triangles::Node *nodes,
                           const Triangles::Triangle *triangles, const Eye eye) {
  for (int axis = 0; axis < 3; ++axis) {
    for (size_t i = 0; i < kLanes; ++i) { // finite, since 0 times infinity is no number
      tile.per_ray[axis][i] = clamped(1.f / tile.ray[axis][i], -1e20f, 1e20f);
    }
  }
  uint32_t waiting[64] = {0}; // each level halves the triangles
  for (int count = 1; count;) {
    const uint32_t number = waiting[--count];
    const Triangles::Node &node = nodes[number];
    if (!meets(tile, node, eye)) {
      continue;
    }
    for (uint32_t t = node.first; t < node.first + node.count; ++t) {
      hit(tile, triangles[t], eye);
    }
    if (!node.count) { // the nearer child first, since what it hides is then passed over
      const bool is_forwards = tile.ray[node.axis][0] >= 0.f;
      waiting[count++] = is_forwards ? node.first : number + 1;
      waiting[count++] = is_forwards ? number + 1 : node.first;
    }
  }
}

} // namespace

Triangles::Triangles(std::vector<Triangle> triangles) : _triangles(std::move(triangles)) {
  const auto is_broken = [](const Triangle &t) { return !std::isfinite(norm(t[0] + t[1] + t[2])); };
  _triangles.erase(std::remove_if(_triangles.begin(), _triangles.end(), is_broken), _triangles.end());
  if (!_triangles.empty()) {
    add_node(0, _triangles.size());
  }
}

void Triangles::add_node(size_t first, size_t end) {
  const Vec3 far{{INFINITY, INFINITY, INFINITY}};
  Vec3 low = far, high = far * -1.f, least_sum = low, most_sum = high;
  for (size_t t = first; t < end; ++t) {
    for (int axis = 0; axis < 3; ++axis) {
      const float a = _triangles[t][0][axis], b = _triangles[t][1][axis], c = _triangles[t][2][axis];
      low[axis] = lesser(low[axis], lesser(a, lesser(b, c)));
      high[axis] = greater(high[axis], greater(a, greater(b, c)));
      least_sum[axis] = lesser(least_sum[axis], a + b + c);
      most_sum[axis] = greater(most_sum[axis], a + b + c);
    }
  }
  const size_t number = _nodes.size();
  _nodes.push_back({low, high, uint32_t(first), 0, 0});
  if (end - first <= kLeafTriangles) {
    _nodes[number].count = end - first;
    return;
  }
  const Vec3 spread = most_sum - least_sum;
  const int axis = spread[0] >= greater(spread[1], spread[2]) ? 0 : spread[1] >= spread[2] ? 1 : 2;
  const auto place = [axis](const Triangle &t) { return t[0][axis] + t[1][axis] + t[2][axis]; };
  const size_t middle = (first + end) / 2;
  const auto all = _triangles.begin();
  std::nth_element(all + first, all + middle, all + end,
                   [&](const Triangle &a, const Triangle &b) { return place(a) < place(b); });
  add_node(first, middle);
  _nodes[number].first = _nodes.size();
  _nodes[number].axis = axis;
  add_node(middle, end);
}

void Triangles::cast(const Rot3 &mesh_from_sensor, const Vec &eye_m, const float *rays, size_t count,
                     size_t columns, float most_m, bool backs_too, float *ranges) const {
  if (_nodes.empty() || !std::isfinite(eye_m.dot(eye_m))) {
    return;
  }
  const Vec3 at{{float(eye_m[0]), float(eye_m[1]), float(eye_m[2])}};
  const float pad = 1e-6f * (1.f + norm(at) + norm(_nodes[0].low) + norm(_nodes[0].high));
  const Eye eye{eye_m, at - Vec3{{pad, pad, pad}}, at + Vec3{{pad, pad, pad}}, backs_too};
  double squared_gap = 0;
  for (int axis = 0; axis < 3; ++axis) {
    squared_gap += std::pow(at[axis] - clamped(at[axis], _nodes[0].low[axis], _nodes[0].high[axis]), 2);
  }
  if (std::sqrt(squared_gap) > most_m + pad) {
    return;
  }
  columns = columns ? columns : kTileColumns;
  for (size_t band = 0; band < count; band += kTileRows * columns) {
    for (size_t left = 0; left < columns && band + left < count; left += kTileColumns) {
      Tile tile;
      size_t numbers[kLanes]; // a tile that hangs over the frame's edge repeats a ray
      for (size_t i = 0; i < kLanes; ++i) {
        const size_t column = std::min(left + i % kTileColumns, columns - 1);
        const size_t wanted = band + i / kTileColumns * columns + column;
        const size_t n = numbers[i] = wanted < count ? wanted : band + left;
        const Vec3 ray = mesh_from_sensor * Vec3{{rays[n], rays[count + n], rays[2 * count + n]}};
        for (int axis = 0; axis < 3; ++axis) {
          tile.ray[axis][i] = ray[axis];
        }
        tile.range[i] = lesser(ranges[n], most_m);
      }
      descend(tile, _nodes.data(), _triangles.data(), eye);
      for (size_t i = 0; i < kLanes; ++i) {
        if (tile.range[i] < most_m) {
          ranges[numbers[i]] = tile.range[i];
        }
      }
    }
  }
}

} // namespace sim

// Rays against boxes, cylinders and spheres, and distances to them, exactly and with no triangles.
#pragma once

#include <stddef.h>
#include <stdint.h>

#include <vector>

#include "rigid_body.hpp"

// With no fused multiply-add, so that both versions give the same ranges.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define ALSO_FOR_AVX2 __attribute__((target_clones("avx2", "default")))
#else
#define ALSO_FOR_AVX2
#endif

namespace sim {

enum class Shape { Box, Cylinder, Sphere };

// Casts unit rays (all x, then all y, then all z) from `origin` in the solid's frame, and lowers
// each range that hits. From inside the solid the range is 0. A cylinder's axis is z.
void cast_rays(Shape shape, const cbf::Vec3 &half_size, const cbf::Rot3 &solid_from_sensor,
               const cbf::Vec3 &origin, const float *rays, float *ranges, size_t count);

struct Primitive {
  Shape shape;
  Vec half_size;
  Vec position_ned_m;
  Rot ned_from_solid;
};

// For each point (x, y and z of each in turn), which solid's surface is nearest. `solids` is not
// empty. Neighbouring points mostly share their answer, which rules the other solids out quickly.
void nearest_primitives(const std::vector<Primitive> &solids, const double *points_ned_m,
                        size_t count, int64_t *indices, double *distances_m, double *away_ned);

// A sensor's rays in bundles, so that a bundle that passes a solid by is not cast at it.
class Camera {
public:
  Camera(const float *rays, size_t count, Vec mount_frd_m, Rot body_from_sensor, float max_range_m);

  // One range for each ray; infinite past the limit.
  void look(const BodyState &body, const std::vector<Primitive> &solids, float *ranges) const;

  size_t size() const { return _rays.size() / 3; }

private:
  std::vector<float> _rays, _axes; // all x, then all y, then all z
  float _spread = 0.f;             // how far a ray strays from its axis
  std::vector<size_t> _wide;       // bundles that stray farther, such as over the end of a row
  double _half_view_rad;           // of a cone about the sensor's x that holds every ray
  Vec _mount_frd_m;
  Rot _body_from_sensor;
  float _max_range_m;
};

// The least of `ranges` + `errors` in each cell of a grid over an image, and its pixel. The edges
// are the first row or column of each cell, and then the end. NaN is no reading.
void nearest_in_cells(const float *ranges, const float *errors, const std::vector<int> &row_edges,
                      const std::vector<int> &column_edges, float *nearest, int32_t *pixels);

} // namespace sim

// Rays against boxes, cylinders and spheres, exactly and with no triangles.
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "geometry.hpp"

namespace sim {

enum class Shape { Box, Cylinder, Sphere };

// Casts unit rays (all x, then all y, then all z) from `origin` in the solid's frame, and lowers
// each range that hits. From inside the solid the range is 0. A cylinder's axis is z.
void cast_rays(Shape shape, const cbf::Vec3 &half_size, const cbf::Rot3 &solid_from_sensor,
               const cbf::Vec3 &origin, const float *rays, float *ranges, size_t count);

// Casts unit rays (x, y and z of each in turn) from the origin at triangles, which have no inside.
void cast_at_triangles(const float *corners, size_t triangle_count, const float *rays,
                       float *ranges, size_t count);

// Lowers each bin's `nearest`, and notes the pixel. A run is a bin, its first pixel and its end.
void nearest_in_bins(const float *ranges, const int32_t *runs, size_t run_count, float *nearest,
                     int32_t *pixels);

} // namespace sim

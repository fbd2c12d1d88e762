// Rays from one eye against a triangle mesh. Neighbouring rays of a frame meet nearly the same
// triangles, so a tile of them goes through the tree of boxes together.
#pragma once

#include <stddef.h>
#include <stdint.h>

#include <array>
#include <vector>

#include "rigid_body.hpp"

namespace sim {

class Triangles {
public:
  using Triangle = std::array<cbf::Vec3, 3>; // anticlockwise, as seen from its front

  explicit Triangles(std::vector<Triangle> triangles);

  // Casts unit rays (all x, then all y, then all z), and lowers each range that hits within
  // `most_m`. The rays are rows of `columns` each, which decides the speed and not the ranges.
  void cast(const cbf::Rot3 &mesh_from_sensor, const Vec &eye_m, const float *rays, size_t count,
            size_t columns, float most_m, bool backs_too, float *ranges) const;

  struct Node {
    cbf::Vec3 low, high;
    uint32_t first;  // a leaf's first triangle, or else the second child; the first is the next node
    uint16_t count;  // of a leaf's triangles, or else 0
    uint16_t axis;   // along which the first child lies before the second
  };

private:
  void add_node(size_t first, size_t end);

  std::vector<Triangle> _triangles;
  std::vector<Node> _nodes;
};

} // namespace sim

// What the files that make up cbfgate._native share.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "rigid_body.hpp"

namespace nb = nanobind;

// Vectors cross the boundary as sequences of three numbers.
template <typename T> struct nb::detail::type_caster<cbf::Vector<T>> {
  NB_TYPE_CASTER(cbf::Vector<T>, const_name("Sequence[float]"))

  bool from_python(handle source, uint8_t, cleanup_list *) noexcept {
    std::array<T, 3> a;
    if (!nb::try_cast(source, a)) {
      return false;
    }
    value = {{a[0], a[1], a[2]}};
    return true;
  }
  static handle from_cpp(const cbf::Vector<T> &v, rv_policy, cleanup_list *) noexcept {
    return nb::make_tuple(v[0], v[1], v[2]).release();
  }
};

using State = std::array<double, 10>;

inline sim::BodyState from_array(const State &s) {
  return {{{s[0], s[1], s[2]}}, {{s[3], s[4], s[5]}}, {s[6], s[7], s[8], s[9]}};
}

void bind_wire(nb::module_ &m);

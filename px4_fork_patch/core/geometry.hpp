// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// Three-vectors and rotations, with no dependency beyond the C maths library.
#pragma once

#include <math.h>

// PX4 compiles for size, which would make a call of each small function, and would merge the
// frames of large ones that never run at the same time.
#define CBF_INLINE inline __attribute__((always_inline))
#define CBF_OWN_FRAME __attribute__((noinline))

namespace cbf {

template <typename T> struct Vector {
  T v[3];

  CBF_INLINE T &operator[](int axis) { return v[axis]; }
  CBF_INLINE T operator[](int axis) const { return v[axis]; }
  CBF_INLINE Vector operator+(const Vector &o) const {
    return {{v[0] + o[0], v[1] + o[1], v[2] + o[2]}};
  }
  CBF_INLINE Vector operator-(const Vector &o) const {
    return {{v[0] - o[0], v[1] - o[1], v[2] - o[2]}};
  }
  CBF_INLINE Vector operator*(T k) const { return {{v[0] * k, v[1] * k, v[2] * k}}; }
  CBF_INLINE Vector times(const Vector &o) const {
    return {{v[0] * o[0], v[1] * o[1], v[2] * o[2]}};
  }
  CBF_INLINE T dot(const Vector &o) const { return v[0] * o[0] + v[1] * o[1] + v[2] * o[2]; }
  Vector cross(const Vector &o) const {
    return {{v[1] * o[2] - v[2] * o[1], v[2] * o[0] - v[0] * o[2], v[0] * o[1] - v[1] * o[0]}};
  }
};

template <typename T> struct Rotation {
  Vector<T> row[3];

  static Rotation identity() { return {{{{1, 0, 0}}, {{0, 1, 0}}, {{0, 0, 1}}}}; }

  // The quaternion (w, x, y, z) need not have unit length.
  static Rotation from_quaternion(T w, T x, T y, T z) {
    const T s = 2 / (w * w + x * x + y * y + z * z);
    return {{{{1 - s * (y * y + z * z), s * (x * y - w * z), s * (x * z + w * y)}},
             {{s * (x * y + w * z), 1 - s * (x * x + z * z), s * (y * z - w * x)}},
             {{s * (x * z - w * y), s * (y * z + w * x), 1 - s * (x * x + y * y)}}}};
  }

  Vector<T> column(int i) const { return {{row[0][i], row[1][i], row[2][i]}}; }
  Rotation inverse() const { return {{column(0), column(1), column(2)}}; }
  Vector<T> operator*(const Vector<T> &p) const {
    return {{row[0].dot(p), row[1].dot(p), row[2].dot(p)}};
  }
  Rotation operator*(const Rotation &o) const {
    const Rotation t = o.inverse();
    return {{t * row[0], t * row[1], t * row[2]}};
  }
};

using Vec3 = Vector<float>;
using Rot3 = Rotation<float>;

template <typename T> CBF_INLINE T lesser(T a, T b) { return a < b ? a : b; }
template <typename T> CBF_INLINE T greater(T a, T b) { return a > b ? a : b; }
template <typename T> T clamped(T x, T low, T high) { return lesser(greater(x, low), high); }

CBF_INLINE bool is_finite(float x) { return __builtin_isfinite(x); }
inline bool is_finite(const Vec3 &p) {
  return is_finite(p[0]) && is_finite(p[1]) && is_finite(p[2]);
}
inline float norm(const Vec3 &p) { return sqrtf(p.dot(p)); }
CBF_INLINE Vec3 level(const Vec3 &ned) { return {{ned[0], ned[1], 0.f}}; }

// The vector, shortened to that length if it is longer.
inline Vec3 limited(const Vec3 &v, float most) {
  const float size = norm(v);
  return size > most ? v * (most / size) : v;
}

// One step of a first-order low-pass. The gain is per step, as in the firmware.
inline Vec3 low_pass(const Vec3 &state, const Vec3 &input, float gain) {
  return state + (input - state) * gain;
}

} // namespace cbf

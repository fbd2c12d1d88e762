// Every mutant is in the one build. The harness names one, and a condition, in the probes' file.
#pragma once

#include <type_traits>

#include "probes.hpp"

namespace cbfgate {

enum Slot { kMutant = 1, kCondition = 2, kIsDormant = 3, kFirstHeld = 65536 - 64 };

inline bool is_on(int mutant, bool changes_anything = true) {
  if (changes_anything) {
    mark(mutant);
  }
  return Probes<>::marks[kMutant] == mutant && !Probes<>::marks[kIsDormant];
}

template <class T> using IfNumber = std::enable_if_t<std::is_arithmetic<T>::value, T>;
template <class T> using IfObject = std::enable_if_t<std::is_class<T>::value, T>;

template <class F, class T> IfNumber<T> times(int mutant, F factor, T value, int) {
  return is_on(mutant, value != 0) ? T(value * factor) : value;
}

template <class T> auto times(int mutant, double factor, T value, int) -> decltype(IfObject<T>(value * 1.f)) {
  return is_on(mutant) ? T(value * float(factor)) : value;
}

template <class T> T times(int, double, T value, long) { return value; }

template <class T> auto one_less(int mutant, T value, int) -> std::enable_if_t<std::is_integral<T>::value, T> {
  return is_on(mutant, value > 0) && value > 0 ? T(value - 1) : value;
}

template <class T> T one_less(int, T value, long) { return value; }

// A float or a vector is 10% too large, an integer one too large, and a truth value negated.
template <class T> auto off(int mutant, T value, int) -> std::enable_if_t<std::is_integral<T>::value, T> {
  return !is_on(mutant) ? value : std::is_same<T, bool>::value ? T(!value) : T(value + 1);
}

template <class T> T off(int mutant, T value, long) { return times(mutant, 1.1f, value, 0); }

// For a statement that the mutant lets run only once.
template <int mutant> bool is_spent() {
  static bool has_run;
  const bool was_run = has_run;
  has_run = true;
  return was_run && is_on(mutant);
}

} // namespace cbfgate

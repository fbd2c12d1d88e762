// Every mutant is in the one build. The harness names one, and a condition, in the probes' file.
#pragma once

#include <drivers/drv_hrt.h>
#include <math.h>
#include <uORB/topics/offboard_control_mode.h>
#include <uORB/topics/tof_obstacles_chunk.h>
#include <uORB/topics/vehicle_local_position.h>
#include <uORB/topics/vehicle_status.h>

#include <type_traits>
#include <uORB/Subscription.hpp>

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

// Called as the filter is entered. mutants.py fills in the conditions.
inline void observe() {
  static uORB::Subscription place_topic{ORB_ID(vehicle_local_position)};
  static uORB::Subscription status_topic{ORB_ID(vehicle_status)};
  static uORB::Subscription chunk_topic{ORB_ID(tof_obstacles_chunk)};
  static uORB::Subscription offboard_topic{ORB_ID(offboard_control_mode)};
  static offboard_control_mode_s offboard;
  static vehicle_local_position_s place;
  static vehicle_status_s status;
  static tof_obstacles_chunk_s chunk;
  static unsigned calls, armings;
  const int arming_before = status.arming_state;
  place_topic.update(&place);
  status_topic.update(&status);
  chunk_topic.update(&chunk);
  offboard_topic.update(&offboard);
  armings += status.arming_state == status.ARMING_STATE_ARMED && arming_before != status.arming_state;
  ++calls;
  const float range_m = hypotf(hypotf(chunk.points_x[0], chunk.points_y[0]), chunk.points_z[0]);
  const bool holds[] = {true, /* CONDITIONS */};
  Probes<>::marks[kIsDormant] = !holds[Probes<>::marks[kCondition]];
  for (unsigned condition = 0; condition < sizeof holds; ++condition) {
    if (holds[condition]) {
      mark(kFirstHeld + condition);
    }
  }
}

} // namespace cbfgate

// The conditions under which a mutant may act. They are looked at as the filter is entered.
#pragma once

#include <drivers/drv_hrt.h>
#include <math.h>
#include <uORB/topics/offboard_control_mode.h>
#include <uORB/topics/tof_obstacles_chunk.h>
#include <uORB/topics/vehicle_local_position.h>
#include <uORB/topics/vehicle_status.h>

#include <uORB/Subscription.hpp>

#include "mutants.hpp"

namespace cbfgate {

// mutants.py fills in the list.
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

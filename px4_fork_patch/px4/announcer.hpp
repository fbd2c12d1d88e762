// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// Tells the pilot, through PX4's events, when the filter holds, refuses or has stopped guarding.
#pragma once

#include <uORB/uORB.h>

#include "safety_filter.hpp"

namespace cbf {

class Announcer {
public:
  CBF_OWN_FRAME void tell(const SafetyFilter &filter, uint64_t now_us);

private:
  void announce(Condition condition, bool has_had_an_empty_frame);

  orb_advert_t _text_publisher = nullptr;
  Condition _told = Condition::Guarding;
  uint64_t _quiet_until_us = 0;
};

} // namespace cbf

// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

#include "announcer.hpp"

#include <px4_platform_common/events.h>
#include <px4_platform_common/px4_config.h>
#include <systemlib/mavlink_log.h>

// Each event goes out as a text too. A final tab tells a ground station to show the event alone,
// but a board with little flash carries no description of its events.
#if defined(CONSTRAINED_FLASH)
#define CBF_TEXT(text) "CBF: " text
#else
#define CBF_TEXT(text) "CBF: " text "\t"
#endif

namespace cbf {
namespace {

constexpr uint64_t kQuietUs = 2000000; // between two events, so that a flickering state is no flood

bool is_a_failure(Condition condition) { return condition >= Condition::Overpowered; }

} // namespace

void Announcer::tell(const SafetyFilter &filter, uint64_t now_us) {
  const Condition condition = filter.condition();
  const bool is_urgent = is_a_failure(condition) && !is_a_failure(_told);
  if (condition == _told || (now_us < _quiet_until_us && !is_urgent)) {
    return;
  }
  // That an obstacle no longer holds the vehicle, the pilot can see.
  if (condition != Condition::Guarding || is_a_failure(_told)) {
    announce(condition, filter.has_had_an_empty_frame());
    _quiet_until_us = now_us + kQuietUs;
  }
  _told = condition;
}

// PX4's build reads the events from this source, so each must be spelt out.
void Announcer::announce(Condition condition, bool has_had_an_empty_frame) {
  switch (condition) {
  case Condition::Guarding:
    mavlink_log_info(&_text_publisher, CBF_TEXT("back to normal"));
    events::send(events::ID("cbf_guarding"), events::Log::Info, "Obstacle filter: back to normal");
    break;
  case Condition::HeldByObstacle:
    mavlink_log_info(&_text_publisher, CBF_TEXT("way ahead blocked, turn away"));
    events::send(events::ID("cbf_held_by_obstacle"), events::Log::Info,
                 "Obstacle filter: the way ahead is blocked. Turn away");
    break;
  case Condition::HeldByUnseen:
    mavlink_log_info(&_text_publisher, CBF_TEXT("turn the nose to where you want to go"));
    events::send(events::ID("cbf_held_by_unseen"), events::Log::Info,
                 "Obstacle filter: turn the nose to where you want to go");
    break;
  case Condition::Overpowered:
    mavlink_log_critical(&_text_publisher, CBF_TEXT("wind too strong, land or use Stabilized"));
    events::send(events::ID("cbf_overpowered"), events::Log::Critical,
                 "Obstacle filter: the wind is too strong for its limit. Land, or fly Stabilized");
    break;
  case Condition::Blind:
    mavlink_log_critical(&_text_publisher, CBF_TEXT("no camera data, centre sticks to creep"));
    events::send(events::ID("cbf_blind"), events::Log::Critical,
                 "Obstacle filter: no camera data, holding. Centre the sticks to creep");
    break;
  case Condition::Creeping:
    mavlink_log_critical(&_text_publisher, CBF_TEXT("no camera data, creeping unguarded"));
    events::send(events::ID("cbf_creeping"), events::Log::Critical,
                 "Obstacle filter: no camera data, creeping unguarded");
    break;
  case Condition::Mistuned:
    mavlink_log_critical(&_text_publisher, CBF_TEXT("bad parameters, centre sticks to creep"));
    events::send(events::ID("cbf_mistuned"), events::Log::Critical,
                 "Obstacle filter: bad parameters, holding. Centre the sticks to creep");
    break;
  case Condition::NoVelocity:
    mavlink_log_critical(&_text_publisher, CBF_TEXT("no velocity estimate, not guarding"));
    events::send(events::ID("cbf_no_velocity"), events::Log::Critical,
                 "Obstacle filter: no velocity estimate, not guarding");
    break;
  case Condition::BackingHome:
    mavlink_log_critical(&_text_publisher, CBF_TEXT("creeping home, not facing the way"));
    events::send(events::ID("cbf_backing_home"), events::Log::Critical,
                 "Obstacle filter: creeping home without facing the way");
    break;
  }
  if ((condition == Condition::Blind || condition == Condition::Creeping) && !has_had_an_empty_frame) {
    mavlink_log_critical(&_text_publisher, CBF_TEXT("the sender must send empty frames too"));
    events::send(events::ID("cbf_no_empty_frames"), events::Log::Warning,
                 "Obstacle filter: the sender must send empty frames when the view is clear");
  }
}

} // namespace cbf

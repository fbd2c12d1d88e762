// The model rig's flight controller: the cascade with a safety filter in it, and their schedule.
#pragma once

#include <optional>

#include "cascade.hpp"
#include "estimator.hpp"
#include "fork_model.hpp"
#include "heap_watch.hpp"

namespace sim {

cbf::Parameters filter_parameters(const ParameterMap &parameters);

struct FilterReport {
  uint64_t time_us;
  uint32_t duration_us; // thread CPU time
  cbf::Debug debug;
};

class Controller {
public:
  Controller(std::vector<Rotor> rotors, bool hardened)
      : _attitude(std::move(rotors)), _hardened(hardened) {}

  void configure(const ParameterMap &parameters);
  void set_bias(const Vec &bias_ned_m_s) { _estimator.bias_ned_m_s = bias_ned_m_s; }
  void set_gps_lag(double lag_s) { _estimator.gps_lag_s = lag_s; }
  void receive(const cbf::Chunk &chunk) { _chunks.push_back(chunk); }

  // The attitude loop runs on every call, the position loop and the filter at 100 Hz.
  // While disarmed only the estimate is updated, and there are no outputs.
  std::vector<double> step(uint64_t time_us, const RigidBody &body, bool armed);

  // The report of the last filter call, given out once.
  std::optional<FilterReport> take_report();
  bool hung() const { return _fork.hung(); }

  Setpoint setpoint;
  std::optional<Vec> sticks; // forward, right and up, while they give the setpoint
  BodyState estimate;

private:
  void control_position(uint64_t time_us, const BodyState &state, bool on_floor);
  Vec run_filter(uint64_t time_us, const Vec &nominal_ned, const BodyState &state, bool landed);

  Estimator _estimator;
  PositionLoop _position;
  AttitudeLoop _attitude;
  AttitudeTarget _target;
  uint64_t _last_step_us = 0, _last_position_us = 0;

  bool _hardened;
  cbf::SafetyFilter _filter;
  ForkModel _fork;
  std::vector<cbf::Chunk> _chunks;
  cbf::HeapWatch _heap;
  int64_t _filters_heap_bytes = 0;
  FilterReport _report{};
  bool _report_is_new = false;
};

} // namespace sim

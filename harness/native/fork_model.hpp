// A prediction of the authors' firmware: our barrier and solver, assembled with the fork's
// known behaviour, flaws included. It serves the model rig and never goes into a flight build.
#pragma once

#include "barrier.hpp"
#include "safety_filter.hpp"

namespace sim {

class ForkModel {
public:
  void configure(const cbf::Parameters &parameters) { _parameters = parameters; }

  // `chunk` is the newest since the last call, or null.
  cbf::Vec3 filter(const cbf::Vec3 &nominal_ned, const cbf::VehicleState &state,
                   const cbf::Chunk *chunk);

  const cbf::Debug &debug() const { return _debug; }
  bool has_points() const { return _parameters.enabled && _count > 0; }
  bool hung() const { return _hung; }

private:
  void store(const cbf::Chunk &chunk);
  void resize(int count);

  cbf::Parameters _parameters;
  cbf::PointBlock _points[cbf::blocks_for(cbf::kMaxPoints)]{};
  int _count = 0;
  uint64_t _last_chunk_us = 0;
  cbf::Vec3 _last_answer_frd{};
  cbf::Debug _debug{};
  bool _hung = false;
};

} // namespace sim

// The least program that uses all of the filter, so that the linker shows what the filter pulls in.
#include "safety_filter.hpp"

extern "C" float control_step(cbf::SafetyFilter &filter, const cbf::Parameters &parameters,
                              const cbf::VehicleState &state, const cbf::Chunk &chunk) {
  filter.configure(parameters);
  filter.observe(state);
  filter.add(chunk);
  return filter.filter(state.velocity_ned)[0];
}

extern "C" {
char filter_storage[sizeof(cbf::SafetyFilter)];
}

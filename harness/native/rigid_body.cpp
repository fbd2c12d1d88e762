#include "rigid_body.hpp"

#include <cmath>
#include <stdexcept>

namespace sim {

RigidBody::RigidBody(double mass_kg, Vec inertia_kg_m2, std::vector<Rotor> rotors, Vec start_ned_m)
    : rest_down_m(start_ned_m[2]), _mass_kg(mass_kg), _inertia_kg_m2(inertia_kg_m2),
      _rotors(std::move(rotors)), _speeds_rad_s(_rotors.size()) {
  state.position_ned_m = start_ned_m;
}

void RigidBody::step(const std::vector<double> &rotor_commands_rad_s, double dt_s) {
  if (rotor_commands_rad_s.size() != _rotors.size()) {
    throw std::invalid_argument("one command is needed for each rotor");
  }
  const Rot ned_from_body = state.ned_from_body();
  const Vec velocity_frd = ned_from_body.inverse() * (state.velocity_ned_m_s - wind_ned_m_s);
  Vec &rate = state.rate_frd_rad_s;

  Vec force{}, torque{};
  for (size_t i = 0; i < _rotors.size(); ++i) {
    const Rotor &rotor = _rotors[i];
    double &speed = _speeds_rad_s[i];
    const double lag_s = rotor_commands_rad_s[i] > speed ? rotor.lag_up_s : rotor.lag_down_s;
    speed += (rotor_commands_rad_s[i] - speed) * (1 - std::exp(-dt_s / lag_s));

    const double thrust = rotor.thrust_n_per_rad2_s2 * speed * speed;
    const Vec &axis = rotor.axis_frd;
    const Vec drag = (velocity_frd + rate.cross(rotor.position_frd_m)) * (-rotor.drag_n_per_rad_m * speed);
    const Vec push = drag - axis * drag.dot(axis) + axis * thrust; // drag acts in the disc's plane
    force = force + push;
    torque = torque + rotor.position_frd_m.cross(push);
    torque = torque - axis * (rotor.spin * rotor.torque_ratio_m * thrust);
  }

  const Vec gravity{{0, 0, kGravity}};
  const Vec before = state.velocity_ned_m_s;
  const Vec acceleration = (ned_from_body * force + outside_force_ned_n) * (1 / _mass_kg) + gravity;
  state.velocity_ned_m_s = before + acceleration * dt_s;
  const Vec travel = (before + state.velocity_ned_m_s) * (dt_s / 2);

  on_floor = state.position_ned_m[2] + travel[2] >= rest_down_m;
  if (on_floor) {
    stand_on_floor();
  } else {
    state.position_ned_m = state.position_ned_m + travel;
    const Vec net = torque - rate.cross(rate.times(_inertia_kg_m2));
    for (int axis = 0; axis < 3; ++axis) {
      rate[axis] += net[axis] / _inertia_kg_m2[axis] * dt_s;
    }
    state.turn(rate * dt_s);
  }
  specific_force_frd_m_s2 =
      ned_from_body.inverse() * ((state.velocity_ned_m_s - before) * (1 / dt_s) - gravity);
}

std::vector<double> RigidBody::speeds_for(const std::vector<double> &outputs) const {
  std::vector<double> speeds(_rotors.size());
  for (size_t i = 0; i < speeds.size() && i < outputs.size(); ++i) {
    speeds[i] = _rotors[i].idle_rad_s + outputs[i] * (_rotors[i].max_rad_s - _rotors[i].idle_rad_s);
  }
  return speeds;
}

void RigidBody::follow(const BodyState &next, double dt_s) {
  const Vec acceleration = (next.velocity_ned_m_s - state.velocity_ned_m_s) * (1 / dt_s);
  specific_force_frd_m_s2 = state.ned_from_body().inverse() * (acceleration - Vec{{0, 0, kGravity}});
  state = next;
}

void BodyState::turn(const Vec &small_angle_frd_rad) {
  auto &q = attitude_wxyz;
  const Vec half = small_angle_frd_rad * 0.5;
  const Vec axis{{q[1], q[2], q[3]}};
  const Vec next = axis + half * q[0] + axis.cross(half);
  const double w = q[0] - axis.dot(half);
  const double scale = 1 / std::sqrt(w * w + next.dot(next));
  q = {w * scale, next[0] * scale, next[1] * scale, next[2] * scale};
}

void RigidBody::stand_on_floor() {
  const Vec nose = state.ned_from_body().column(0);
  const double half_yaw = std::atan2(nose[1], nose[0]) / 2;
  state.attitude_wxyz = {std::cos(half_yaw), 0, 0, std::sin(half_yaw)};
  state.position_ned_m[2] = rest_down_m;
  state.velocity_ned_m_s = {};
  state.rate_frd_rad_s = {};
}

} // namespace sim

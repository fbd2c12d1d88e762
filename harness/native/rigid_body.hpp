// A multirotor: six degrees of freedom, motor lag, rotor drag and a level floor to stand on.
#pragma once

#include <array>
#include <vector>

#include "geometry.hpp"

namespace sim {

using Vec = cbf::Vector<double>;
using Rot = cbf::Rotation<double>;

constexpr double kGravity = 9.80665;

struct Rotor {
  Vec position_frd_m;
  double spin; // +1 turns the body clockwise seen from above (the rotor turns the other way)
  double thrust_n_per_rad2_s2;
  double torque_ratio_m;
  double drag_n_per_rad_m;
  double lag_up_s;
  double lag_down_s;
  double idle_rad_s = 0, max_rad_s = 0;
  Vec axis_frd{{0, 0, -1}}; // the unit vector along its thrust
};

struct BodyState {
  Vec position_ned_m{};
  Vec velocity_ned_m_s{};
  std::array<double, 4> attitude_wxyz{1, 0, 0, 0};
  Vec rate_frd_rad_s{};

  void turn(const Vec &small_angle_frd_rad);
  Rot ned_from_body() const {
    const auto &q = attitude_wxyz;
    return Rot::from_quaternion(q[0], q[1], q[2], q[3]);
  }
};

class RigidBody {
public:
  // The body starts at rest on the floor, with its centre at `start_ned_m`.
  RigidBody(double mass_kg, Vec inertia_kg_m2, std::vector<Rotor> rotors, Vec start_ned_m);

  void step(const std::vector<double> &rotor_commands_rad_s, double dt_s);

  // The rotor speeds that outputs from 0 to 1 ask for. With no outputs, the motors stop.
  std::vector<double> speeds_for(const std::vector<double> &outputs) const;

  // In place of a step: takes the motion that another simulator has computed.
  void follow(const BodyState &next, double dt_s);

  BodyState state;
  Vec specific_force_frd_m_s2{{0, 0, -kGravity}};
  Vec outside_force_ned_n{};
  Vec wind_ned_m_s{}; // it acts through the drag of the rotors, as in Gazebo
  double rest_down_m; // of the centre, when the body stands on the ground that is under it
  bool on_floor = true;

private:
  void stand_on_floor();

  double _mass_kg;
  Vec _inertia_kg_m2;
  std::vector<Rotor> _rotors;
  std::vector<double> _speeds_rad_s;
};

} // namespace sim

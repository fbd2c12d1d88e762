// The companion filter of companion.py, in C++.
//   g++ -O2 -std=c++17 -o companion companion.cpp
#include <array>
#include <cmath>
#include <cstdio>
#include <iostream>
#include <map>
#include <sstream>
#include <vector>

using Vec = std::array<double, 3>;
constexpr double kPointLifeS = 1.0;

double dot(const Vec &a, const Vec &b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

Vec cross(const Vec &a, const Vec &b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

Vec plus(const Vec &a, double scale, const Vec &b) {
  return {a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]};
}

std::istream &operator>>(std::istream &in, Vec &v) { return in >> v[0] >> v[1] >> v[2]; }

int main() {
  std::map<std::string, double> given;
  std::vector<std::array<float, 3>> points;
  Vec velocity_frd{}, wanted{};
  double yaw_rate = 0, points_s = 0;
  bool has_new_points = false;
  for (std::string line, word; std::getline(std::cin, line);) {
    std::istringstream words(line);
    words >> word;
    if (std::string name; word == "parameter") {
      words >> name;
      words >> given[name];
    } else if (size_t count; word == "points") {
      words >> count;
      points.resize(count);
      std::cin.read(reinterpret_cast<char *>(points.data()), 12 * count);
      has_new_points = true;
    } else if (word == "estimate") {
      Vec position, velocity, axis;
      double w;
      words >> position >> velocity >> w >> axis;
      const Vec turn = cross(axis, velocity);
      velocity_frd = plus(plus(velocity, -2 * w, turn), 2, cross(axis, turn));
    } else if (word == "wanted") {
      words >> wanted >> yaw_rate;
    } else if (double time_s; word == "step") {
      words >> time_s;
      points_s = has_new_points ? time_s : points_s;
      has_new_points = false;
      if (time_s >= points_s + kPointLifeS) {
        points.clear();
      }
      double h = INFINITY;
      Vec safe = wanted;
      for (const auto &[x, y, z] : points) {
        const double distance_m = std::sqrt(dot({x, y, z}, {x, y, z}));
        const Vec towards = plus({}, 1 / distance_m, {x, y, z});
        const double closing_m_s = dot(towards, velocity_frd);
        const double own_h = given["RATE"] * (distance_m - given["MARGIN"]) - closing_m_s;
        if (own_h < h) {
          h = own_h;
          const double allowed = given["ALPHA"] * h - given["RATE"] * closing_m_s;
          safe = plus(wanted, -std::fmax(0, dot(wanted, towards) - allowed), towards);
        }
      }
      std::printf("> setpoint body nan nan nan nan nan nan %.9g %.9g %.9g nan %.9g\n", safe[0],
                  safe[1], safe[2], yaw_rate);
      std::printf("> report %.9g\n> done\n", std::isfinite(h) ? h : 0);
      std::fflush(stdout);
    }
  }
}

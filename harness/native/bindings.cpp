// cbfgate._native: the filter and the simulator's inner loops. _native.pyi states the types.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <malloc.h>

#include <cstring>
#include <utility>

#include "controller.hpp"
#include "raycast.hpp"
#include "sensors.hpp"
#include "turns.hpp"
#include "wire.hpp"

namespace nb = nanobind;
using namespace cbf;
using namespace sim;

// Vectors cross the boundary as sequences of three numbers.
template <typename T> struct nb::detail::type_caster<Vector<T>> {
  NB_TYPE_CASTER(Vector<T>, const_name("Sequence[float]"))

  bool from_python(handle source, uint8_t, cleanup_list *) noexcept {
    std::array<T, 3> a;
    if (!nb::try_cast(source, a)) {
      return false;
    }
    value = {{a[0], a[1], a[2]}};
    return true;
  }
  static handle from_cpp(const Vector<T> &v, rv_policy, cleanup_list *) noexcept {
    return nb::make_tuple(v[0], v[1], v[2]).release();
  }
};

namespace {

// A TOF_OBSTACLES_CHUNK payload, in wire order.
Chunk to_chunk(const nb::bytes &payload) {
  Chunk chunk;
  if (payload.size() != 247) {
    throw std::invalid_argument("a chunk payload has 247 bytes");
  }
  const auto *data = static_cast<const uint8_t *>(payload.data());
  std::memcpy(&chunk.num_points_total, data, 4);
  std::memcpy(chunk.x, data + 4, 80);
  std::memcpy(chunk.y, data + 84, 80);
  std::memcpy(chunk.z, data + 164, 80);
  chunk.chunk_id = data[244];
  chunk.num_chunks = data[245];
  chunk.num_points_chunk = data[246];
  return chunk;
}

using State = std::array<double, 10>;

BodyState from_array(const State &s) {
  return {{{s[0], s[1], s[2]}}, {{s[3], s[4], s[5]}}, {s[6], s[7], s[8], s[9]}};
}

nb::tuple to_tuple(const BodyState &state) {
  const auto &[p, v, q, rate] = state;
  return nb::make_tuple(p[0], p[1], p[2], v[0], v[1], v[2], q[0], q[1], q[2], q[3]);
}

void bind_filter(nb::module_ &m) {
  m.def("composite_barrier",
        [](const std::vector<Vec3> &points, Vec3 velocity, const ParameterMap &parameters) {
          std::vector<PointBlock> blocks(blocks_for(points.size()));
          for (size_t i = 0; i < points.size(); ++i) {
            put_point(blocks.data(), i, points[i], 1.f);
          }
          const Barrier b = composite_barrier(blocks.data(), blocks.size(), velocity,
                                              filter_parameters(parameters));
          return nb::make_tuple(b.h, b.lf, b.lg);
        });
  m.def("class_k", class_k);
  m.def("solve_closed_form", [](Vec3 nominal, Vec3 normal, float bound) {
    return solve_closed_form(nominal, {normal, bound});
  });
  m.def("solve_qp", [](Vec3 nominal, Vec3 weight, std::array<Vec3, 3> n, Vec3 bounds,
                       float slack_cost, Vec3 limit) {
    const Solution s = solve_qp({nominal, weight, {n[0], bounds[0]},
                                 {{n[1], bounds[1]}, {n[2], bounds[2]}}, slack_cost, limit});
    const char *const names[] = {"optimal", "infeasible", "invalid"};
    return nb::make_tuple(names[int(s.status)], s.acceleration,
                          nb::make_tuple(s.slack[0], s.slack[1]));
  });

  nb::class_<Debug>(m, "Debug")
      .def_ro("qp_fail", &Debug::qp_fail)
      .def_ro("h", &Debug::h)
      .def_ro("h1", &Debug::h1)
      .def_ro("h2", &Debug::h2)
      .def_ro("input_frd", &Debug::input_frd)
      .def_ro("output_frd", &Debug::output_frd)
      .def_prop_ro("slack", [](const Debug &d) { return nb::make_tuple(d.slack[0], d.slack[1]); });

  nb::class_<SafetyFilter>(m, "SafetyFilter")
      .def(nb::init<>())
      .def("configure",
           [](SafetyFilter &f, const ParameterMap &p) { f.configure(filter_parameters(p)); })
      .def("observe",
           [](SafetyFilter &f, uint64_t time_us, std::array<float, 4> q, Vec3 velocity, bool landed,
              Vec3 position) {
             const Rot3 attitude = Rot3::from_quaternion(q[0], q[1], q[2], q[3]);
             f.observe({time_us, attitude, velocity, landed, position});
           },
           nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg() = cbf::kNowhere)
      .def("add", [](SafetyFilter &f, const nb::bytes &payload) { f.add(to_chunk(payload)); })
      .def("filter", &SafetyFilter::filter)
      .def_prop_ro("debug", &SafetyFilter::debug, nb::rv_policy::copy);
}

void bind_vehicle(nb::module_ &m) {
  nb::class_<Rotor>(m, "Rotor")
      .def(nb::init<Vec, double, double, double, double, double, double>())
      .def(nb::init<Vec, double, double, double, double, double, double, double, double>())
      .def_rw("axis_frd", &Rotor::axis_frd);

  nb::class_<RigidBody>(m, "RigidBody")
      .def(nb::init<double, Vec, std::vector<Rotor>, Vec>())
      .def("step", &RigidBody::step)
      .def("speeds_for", &RigidBody::speeds_for)
      .def("fly",
           [](RigidBody &body, const std::vector<double> &outputs, double dt_s) {
             body.step(body.speeds_for(outputs), dt_s);
             return to_tuple(body.state);
           })
      .def("follow",
           [](RigidBody &body, const State &state, Vec rate_ned_rad_s, double dt_s) {
             BodyState next = from_array(state);
             next.rate_frd_rad_s = next.ned_from_body().inverse() * rate_ned_rad_s;
             body.follow(next, dt_s);
           })
      .def_prop_ro("state", [](const RigidBody &body) { return to_tuple(body.state); })
      .def_prop_ro("rate_frd_rad_s", [](const RigidBody &body) { return body.state.rate_frd_rad_s; })
      .def_ro("specific_force_frd_m_s2", &RigidBody::specific_force_frd_m_s2)
      .def_rw("outside_force_ned_n", &RigidBody::outside_force_ned_n)
      .def_rw("wind_ned_m_s", &RigidBody::wind_ned_m_s)
      .def_rw("rest_down_m", &RigidBody::rest_down_m)
      .def_rw("on_floor", &RigidBody::on_floor);

  nb::class_<FilterReport>(m, "FilterReport")
      .def_ro("time_us", &FilterReport::time_us)
      .def_ro("duration_us", &FilterReport::duration_us)
      .def_ro("debug", &FilterReport::debug);

  nb::class_<Controller>(m, "Controller")
      .def(nb::init<std::vector<Rotor>, bool>())
      .def("configure", &Controller::configure)
      .def("command",
           [](Controller &c, Vec position, Vec velocity, Vec acceleration, double yaw, double rate) {
             c.setpoint = {position, velocity, acceleration, yaw, rate};
           })
      .def("receive", [](Controller &c, const nb::bytes &payload) { c.receive(to_chunk(payload)); })
      .def("set_bias", &Controller::set_bias)
      .def("set_gps_lag", &Controller::set_gps_lag)
      .def("step", &Controller::step)
      .def("take_report", &Controller::take_report)
      .def_prop_ro("estimate", [](const Controller &c) { return to_tuple(c.estimate); })
      .def_prop_ro("hung", &Controller::hung);
}

void bind_rays(nb::module_ &m) {
  nb::enum_<Shape>(m, "Shape")
      .value("box", Shape::Box)
      .value("cylinder", Shape::Cylinder)
      .value("sphere", Shape::Sphere);
  m.def("cast_rays", [](Shape shape, Vec3 half_size, std::array<Vec3, 3> turn, Vec3 origin,
                        nb::ndarray<const float, nb::shape<3, -1>, nb::c_contig> rays,
                        nb::ndarray<float, nb::ndim<1>, nb::c_contig> ranges) {
    if (ranges.shape(0) != rays.shape(1)) {
      throw std::invalid_argument("one range is needed for each ray");
    }
    cast_rays(shape, half_size, {{turn[0], turn[1], turn[2]}}, origin, rays.data(), ranges.data(),
              ranges.shape(0));
  });
  m.def("cast_at_triangles", [](nb::ndarray<const float, nb::shape<-1, 3, 3>, nb::c_contig> corners,
                                nb::ndarray<const float, nb::shape<-1, 3>, nb::c_contig> rays,
                                nb::ndarray<float, nb::ndim<1>, nb::c_contig> ranges) {
    if (ranges.shape(0) != rays.shape(0)) {
      throw std::invalid_argument("one range is needed for each ray");
    }
    cast_at_triangles(corners.data(), corners.shape(0), rays.data(), ranges.data(), rays.shape(0));
  });
  nb::class_<Primitive>(m, "Primitive")
      .def("__init__", [](Primitive *self, Shape shape, Vec3 half_size, Vec position,
                          std::array<Vec, 3> r) {
        new (self) Primitive{shape, half_size, position, {{r[0], r[1], r[2]}}};
      });
  nb::class_<Camera>(m, "Camera")
      .def("__init__",
           [](Camera *self, nb::ndarray<const float, nb::shape<3, -1>, nb::c_contig> rays, Vec mount,
              std::array<Vec, 3> r, float max_range_m) {
             new (self) Camera(rays.data(), rays.shape(1), mount, {{r[0], r[1], r[2]}}, max_range_m);
           })
      .def("look", [](const Camera &camera, const State &state, const std::vector<Primitive> &solids,
                      nb::ndarray<float, nb::ndim<1>, nb::c_contig> ranges) {
        if (ranges.size() != camera.size()) {
          throw std::invalid_argument("one range is needed for each ray");
        }
        camera.look(from_array(state), solids, ranges.data());
      });
  using Image = nb::ndarray<const float, nb::ndim<1>, nb::c_contig>;
  m.def("nearest_in_cells", [](Image ranges, Image errors, const std::vector<int> &rows,
                               const std::vector<int> &columns,
                               nb::ndarray<float, nb::ndim<1>, nb::c_contig> nearest,
                               nb::ndarray<int32_t, nb::ndim<1>, nb::c_contig> pixels) {
    const size_t size = rows.back() * columns.back();
    const size_t cells = (rows.size() - 1) * (columns.size() - 1);
    if (ranges.size() != size || errors.size() != size || nearest.size() != cells ||
        pixels.size() != cells) {
      throw std::invalid_argument("one range is needed for each ray");
    }
    nearest_in_cells(ranges.data(), errors.data(), rows, columns, nearest.data(), pixels.data());
  });
}

std::string_view view(const nb::bytes &data) { return {data.c_str(), data.size()}; }
nb::bytes to_bytes(std::string_view data) { return nb::bytes(data.data(), data.size()); }

nb::list split(std::string_view rest) {
  nb::list frames;
  for (size_t size; (size = frame_size(rest)); rest.remove_prefix(size)) {
    frames.append(nb::make_tuple(message_id(rest), to_bytes(rest.substr(0, size))));
  }
  return frames;
}

void flatten(PyObject *item, std::vector<double> &numbers) {
  if (PyTuple_Check(item) || PyList_Check(item)) {
    for (Py_ssize_t i = 0; i < PySequence_Fast_GET_SIZE(item); ++i) {
      flatten(PySequence_Fast_GET_ITEM(item, i), numbers);
    }
  } else if (numbers.push_back(PyFloat_AsDouble(item)); numbers.back() == -1 && PyErr_Occurred()) {
    throw nb::python_error();
  }
}

void bind_rows(nb::module_ &m) {
  m.def("_keep_freed_memory", [] {
#ifdef __GLIBC__
    mallopt(M_MMAP_THRESHOLD, 4 << 20);
    mallopt(M_TRIM_THRESHOLD, 8 << 20);
#endif
  });
  m.def("_flattened", [](const nb::list &rows) {
    std::vector<double> numbers;
    flatten(rows.ptr(), numbers);
    return nb::bytes(numbers.data(), numbers.size() * sizeof(double));
  });
}

// Up to `most` steps of the body and PX4 in turn, each added to `rows`. The last is the first that
// PX4 leaves unanswered, or in which the body meets or leaves the floor, or gets out of its room.
nb::tuple fly(Turns &turns, Sensors &sensors, RigidBody &body, std::vector<double> outputs,
              uint64_t time_us, uint64_t uptime_us, uint64_t step_us, int most, Vec centre_ned_m,
              double room_m, nb::list rows) {
  const bool was_on_floor = body.on_floor;
  for (int count = 1;; ++count) {
    body.step(body.speeds_for(outputs), step_us / 1e6);
    const uint64_t px4_us = (time_us += step_us) + uptime_us;
    bool is_answered;
    {
      nb::gil_scoped_release released;
      turns.begin(sensors.readings(px4_us, body), px4_us);
      is_answered = turns.finish() && turns.answered_us >= px4_us;
    }
    const auto &[p, v, q, rate] = body.state;
    rows.append(nb::make_tuple(time_us / 1e6, p[0], p[1], p[2], v[0], v[1], v[2], q[0], q[1], q[2], q[3]));
    const Vec moved_m = p - centre_ned_m;
    const bool has_room = body.on_floor || std::sqrt(moved_m.dot(moved_m)) < room_m - 1e-9;
    if (count >= most || !is_answered || body.on_floor != was_on_floor || !has_room) {
      return nb::make_tuple(count, is_answered);
    }
    outputs = turns.outputs;
  }
}

std::string payload_of(std::string_view frame, size_t size) {
  const size_t start = frame.at(0) == '\xFD' ? 10 : 6, length = uint8_t(frame.at(1));
  std::string payload(frame.substr(std::min(start, frame.size()), std::min(length, size)));
  payload.resize(size);
  return payload;
}

// Adds the payload of each frame whose id is a key of `stores` to that key's bytearray, and
// returns the other frames.
nb::list sift(const nb::list &frames, const nb::dict &stores, size_t size) {
  nb::list others;
  for (const nb::handle item : frames) {
    const auto frame = nb::cast<nb::tuple>(item);
    if (PyObject *found = PyDict_GetItem(stores.ptr(), nb::object(frame[0]).ptr())) {
      auto store = nb::cast<nb::bytearray>(nb::handle(found));
      const std::string payload = payload_of(view(nb::cast<nb::bytes>(frame[1])), size);
      store.resize(store.size() + size);
      std::memcpy(static_cast<char *>(store.data()) + store.size() - size, payload.data(), size);
    } else {
      others.append(frame);
    }
  }
  return others;
}

void bind_wire(nb::module_ &m) {
  m.def("_sifted", sift);
  m.def("pack_frame", [](uint32_t id, uint8_t crc_extra, uint8_t sequence, uint8_t system,
                         uint8_t component, const nb::bytes &payload) {
    return to_bytes(pack_frame(id, crc_extra, sequence, {system, component}, view(payload)));
  });
  m.def("_payload", [](const nb::bytes &frame, size_t size) { return to_bytes(payload_of(view(frame), size)); });
  m.def("receive_frames", [](int socket, uint16_t peer_port, double wait_s) {
    std::string data;
    {
      nb::gil_scoped_release released;
      receive_frames(socket, peer_port, wait_s, data);
    }
    return split(data);
  });

  nb::class_<Link>(m, "Link")
      .def(nb::init<int, uint16_t>())
      .def("catch_up", &Link::catch_up, nb::call_guard<nb::gil_scoped_release>())
      .def("collect", [](Link &link, uint32_t ping, double wait_s) {
        {
          nb::gil_scoped_release released;
          link.collect(ping, wait_s);
        }
        return split(std::exchange(link.inbox, {}));
      });

  m.attr("HOME") = nb::make_tuple(kHomeLatitudeDeg, kHomeLongitudeDeg, kHomeAltitudeM);
  nb::class_<Gps>(m, "Gps")
      .def(nb::init<>())
      .def_rw("delay_s", &Gps::delay_s)
      .def("drift", &Gps::drift)
      .def("due", [](Gps &gps, uint64_t time_us, const State &state) {
        return to_bytes(gps.due(time_us, from_array(state)));
      });
  nb::class_<Sensors>(m, "Sensors")
      .def(nb::init<uint64_t>())
      .def_ro("gps", &Sensors::gps)
      .def("readings", [](Sensors &sensors, uint64_t time_us, const RigidBody &body) {
        return to_bytes(sensors.readings(time_us, body));
      });

  nb::class_<Lockstep>(m, "Lockstep")
      .def(nb::init<int, size_t>())
      .def("step",
           [](Lockstep &lockstep, Sensors &sensors, const RigidBody &body, Link &link,
              uint64_t time_us, uint64_t step_us, double wait_s) {
             nb::gil_scoped_release released;
             if (!lockstep.step(sensors.readings(time_us, body), time_us, wait_s)) {
               return std::optional<std::vector<double>>();
             }
             if (wait_s > 0) {
               link.catch_up(time_us, step_us);
             }
             return std::optional(lockstep.outputs);
           })
      .def_ro("answered_us", &Lockstep::answered_us)
      .def_ro("outputs", &Lockstep::outputs)
      .def_ro("closed", &Lockstep::closed);

  m.attr("SCHEDULER_VARIABLE") = turn::kSocketVariable;
  m.attr("SIMULATOR_PORT") = turn::kSimulatorPort;
  m.attr("TELEMETRY_PORT") = turn::kTelemetryPort;
  nb::class_<Turns>(m, "Turns")
      .def(nb::init<int, size_t, int>())
      .def("step",
           [](Turns &turns, Sensors &sensors, const RigidBody &body, uint64_t time_us) {
             nb::gil_scoped_release released;
             turns.begin(sensors.readings(time_us, body), time_us);
             return turns.finish() && turns.answered_us >= time_us ? std::optional(turns.outputs) : std::nullopt;
           })
      .def("_fly", fly)
      .def("begin_from", &Turns::begin_from)
      .def("finish", &Turns::finish, nb::call_guard<nb::gil_scoped_release>())
      .def("flush_journal", &Turns::flush_journal)
      .def("exchange",
           [](Turns &turns, const nb::bytes &frames) {
             turns.outbox += view(frames);
             nb::list received = split(turns.inbox);
             turns.inbox.clear();
             return received;
           })
      .def_ro("time_us", &Turns::time_us)
      .def_ro("answered_us", &Turns::answered_us)
      .def_ro("outputs", &Turns::outputs)
      .def_ro("has_booted", &Turns::has_booted)
      .def_ro("closed", &Turns::closed);
}

} // namespace

NB_MODULE(_native, m) {
  bind_filter(m);
  bind_vehicle(m);
  bind_rays(m);
  bind_rows(m);
  bind_wire(m);
}

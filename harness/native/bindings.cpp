// cbfgate._native: the filter and the simulator's inner loops. _native.pyi states the types.
#include "bindings.hpp"

#include <malloc.h>

#include <cstring>

#include "controller.hpp"
#include "raycast.hpp"
#include "triangles.hpp"

using namespace cbf;
using namespace sim;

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

  nb::enum_<Control>(m, "Control")
      .value("setpoints", Control::Setpoints)
      .value("sticks", Control::Sticks)
      .value("mission", Control::Mission)
      .value("homeward", Control::Homeward);
  nb::enum_<Condition>(m, "Condition")
      .value("guarding", Condition::Guarding)
      .value("held_by_obstacle", Condition::HeldByObstacle)
      .value("held_by_unseen", Condition::HeldByUnseen)
      .value("overpowered", Condition::Overpowered)
      .value("blind", Condition::Blind)
      .value("creeping", Condition::Creeping)
      .value("mistuned", Condition::Mistuned)
      .value("no_velocity", Condition::NoVelocity)
      .value("backing_home", Condition::BackingHome);
  nb::class_<SafetyFilter>(m, "SafetyFilter")
      .def(nb::init<>())
      .def("configure",
           [](SafetyFilter &f, const ParameterMap &p) { f.configure(filter_parameters(p)); })
      .def("observe",
           [](SafetyFilter &f, uint64_t time_us, std::array<float, 4> q, Vec3 velocity, bool landed,
              Vec3 position, Control control, Vec3 asked, std::array<uint8_t, 3> resets,
              bool is_landing) {
             const Rot3 attitude = Rot3::from_quaternion(q[0], q[1], q[2], q[3]);
             f.observe({time_us, attitude, velocity, landed, position, is_landing, {control, asked},
                        {resets[0], resets[1], resets[2]}});
           },
           nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg() = cbf::kNowhere,
           nb::arg("control") = Control::Setpoints, nb::arg("asked_ned") = cbf::kNowhere,
           nb::arg("resets") = std::array<uint8_t, 3>{}, nb::arg("is_landing") = false)
      .def_prop_ro("condition", &SafetyFilter::condition)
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
             c.sticks.reset();
           })
      .def("set_sticks", [](Controller &c, Vec sticks) { c.sticks = sticks; })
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
  nb::class_<Triangles>(m, "Triangles")
      .def("__init__", [](Triangles *self, nb::ndarray<const double, nb::shape<-1, 3>> vertices,
                          nb::ndarray<const int64_t, nb::shape<-1, 3>> faces) {
        std::vector<Triangles::Triangle> triangles(faces.shape(0));
        for (size_t t = 0; t < triangles.size(); ++t) {
          for (int corner = 0; corner < 3; ++corner) {
            const size_t v = faces(t, corner);
            if (v >= vertices.shape(0)) {
              throw std::invalid_argument("a face names a vertex that is not there");
            }
            for (int axis = 0; axis < 3; ++axis) {
              triangles[t][corner][axis] = vertices(v, axis);
            }
          }
        }
        new (self) Triangles(std::move(triangles));
      })
      .def("cast", [](const Triangles &mesh, std::array<Vec3, 3> turn, Vec eye,
                      nb::ndarray<const float, nb::shape<3, -1>, nb::c_contig> rays, size_t columns,
                      float most_m, bool backs_too,
                      nb::ndarray<float, nb::ndim<1>, nb::c_contig> ranges) {
        if (ranges.shape(0) != rays.shape(1)) {
          throw std::invalid_argument("one range is needed for each ray");
        }
        mesh.cast({{turn[0], turn[1], turn[2]}}, eye, rays.data(), ranges.shape(0), columns, most_m,
                  backs_too, ranges.data());
      });
  nb::class_<Primitive>(m, "Primitive")
      .def("__init__", [](Primitive *self, Shape shape, Vec half_size, Vec position,
                          std::array<Vec, 3> r) {
        new (self) Primitive{shape, half_size, position, {{r[0], r[1], r[2]}}};
      });
  m.def("nearest_primitives", [](const std::vector<Primitive> &solids,
                                 nb::ndarray<const double, nb::shape<-1, 3>, nb::c_contig> points,
                                 nb::ndarray<int64_t, nb::ndim<1>, nb::c_contig> indices,
                                 nb::ndarray<double, nb::ndim<1>, nb::c_contig> distances,
                                 nb::ndarray<double, nb::shape<-1, 3>, nb::c_contig> away) {
    const size_t count = points.shape(0);
    if (solids.empty() || indices.size() != count || distances.size() != count ||
        away.shape(0) != count) {
      throw std::invalid_argument("a solid is needed, and one answer for each point");
    }
    nearest_primitives(solids, points.data(), count, indices.data(), distances.data(), away.data());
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
  m.def("_return_freed_memory", [] {
#ifdef __GLIBC__
    malloc_trim(0);
#endif
  });
  m.def("_flattened", [](const nb::list &rows) {
    std::vector<double> numbers;
    flatten(rows.ptr(), numbers);
    return nb::bytes(numbers.data(), numbers.size() * sizeof(double));
  });
}

} // namespace

NB_MODULE(_native, m) {
  nb::set_leak_warnings(false); // solids that a cache holds outlive the module
  bind_filter(m);
  bind_vehicle(m);
  bind_rays(m);
  bind_rows(m);
  bind_wire(m);
}

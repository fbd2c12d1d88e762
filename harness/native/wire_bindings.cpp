// The part of cbfgate._native that talks to PX4: frames, sensor readings and steps.
#include "bindings.hpp"

#include <cstring>
#include <utility>

#include "sensors.hpp"
#include "turns.hpp"
#include "wire.hpp"

using namespace cbf;
using namespace sim;

namespace {

std::string_view view(const nb::bytes &data) { return {data.c_str(), data.size()}; }
nb::bytes to_bytes(std::string_view data) { return nb::bytes(data.data(), data.size()); }

nb::list split(std::string_view rest) {
  nb::list frames;
  for (size_t size; (size = frame_size(rest)); rest.remove_prefix(size)) {
    frames.append(nb::make_tuple(message_id(rest), to_bytes(rest.substr(0, size))));
  }
  return frames;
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

} // namespace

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
      .def_rw("is_steady", &Gps::is_steady)
      .def("drift", &Gps::drift)
      .def("set_down_error", &Gps::set_down_error)
      .def("due", [](Gps &gps, uint64_t time_us, const State &state) {
        return to_bytes(gps.due(time_us, from_array(state)));
      });
  nb::class_<Noise>(m, "Noise")
      .def(nb::init<>())
      .def_rw("force_m_s2", &Noise::force_m_s2)
      .def_rw("rate_rad_s", &Noise::rate_rad_s)
      .def_rw("pressure_hpa", &Noise::pressure_hpa)
      .def_rw("shake_m_s2", &Noise::shake_m_s2)
      .def_rw("shake_rad_s", &Noise::shake_rad_s)
      .def_rw("field_gauss", &Noise::field_gauss)
      .def_rw("position_m", &Noise::position_m)
      .def_rw("velocity_m_s", &Noise::velocity_m_s)
      .def_rw("level_error_cm", &Noise::level_error_cm)
      .def_rw("vertical_error_cm", &Noise::vertical_error_cm);
  nb::class_<Sensors>(m, "Sensors")
      .def(nb::init<uint64_t, Noise>(), nb::arg("seed"), nb::arg("noise") = Noise())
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

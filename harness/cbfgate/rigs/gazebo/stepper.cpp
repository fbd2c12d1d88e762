// A Gazebo server that takes one step for each order on a socket:
//   stepper FD WORLD MODEL SEED TOPIC...
// stepper.py is the other end, and install.py compiles this against the Gazebo that is at hand.
#include <malloc.h>
#include <sys/socket.h>
#include <unistd.h>

#include <condition_variable>
#include <deque>
#include <gz/common/Console.hh>
#include <gz/msgs/image.pb.h>
#include <gz/msgs/laserscan.pb.h>
#include <gz/sim/EventManager.hh>
#include <gz/sim/Link.hh>
#include <gz/sim/Model.hh>
#include <gz/sim/SdfEntityCreator.hh>
#include <gz/sim/Server.hh>
#include <gz/sim/ServerConfig.hh>
#include <gz/sim/System.hh>
#include <gz/sim/SystemLoader.hh>
#include <gz/sim/Util.hh>
#include <gz/sim/World.hh>
#include <gz/sim/components/Actuators.hh>
#include <gz/sim/components/ContactSensorData.hh>
#include <gz/transport/Node.hh>
#include <sdf/Root.hh>
#include <sstream>
#include <utility>

namespace {

using namespace gz;
using namespace gz::sim;

struct Order { // followed by `size` bytes
  enum Kind : uint32_t { Step, Create, Remove, Move, Watch, StopWatching } kind;
  uint32_t size;
};

struct StepOrder { // followed by the rotors' speeds
  double force_enu_n[3];
  double wait_for_frame_s; // negative: no frame is due
};

struct Report { // followed by the name of what is touched, and then the frame
  double time_s, position_enu_m[3], attitude_wxyz[4], velocity_enu_m_s[3], rate_enu_rad_s[3];
  double frame_time_s;
  uint32_t name_size, frame_size;
};

class Stepper : public System,
                public ISystemConfigure,
                public ISystemPreUpdate,
                public ISystemUpdate {
public:
  Stepper(int socket, std::string model, std::vector<std::string> topics)
      : _socket(socket), _model_name(std::move(model)), _topics(std::move(topics)),
        _frames(_topics.size()) {}

  void Configure(const Entity &world, const std::shared_ptr<const sdf::Element> &,
                 EntityComponentManager &ecm, EventManager &events) override {
    _world = world;
    _creator = std::make_unique<SdfEntityCreator>(ecm, events);
    _vehicle = Model(World(world).ModelByName(ecm, _model_name));
    _base = Link(_vehicle.LinkByName(ecm, "base_link"));
    if (!_base.Valid(ecm)) {
      fail("the world has no vehicle with a base_link");
    }
    _base.EnableVelocityChecks(ecm);
    for (const Entity link : _vehicle.Links(ecm)) {
      for (const Entity collision : Link(link).Collisions(ecm)) {
        ecm.CreateComponent(collision, components::ContactSensorData());
        _collisions.push_back(collision);
      }
    }
    ecm.CreateComponent(_vehicle.Entity(), components::Actuators());

    const sdf::Plugin plugin("gz-sim-sensors-system", "gz::sim::systems::Sensors",
                             "<render_engine>ogre2</render_engine>");
    const auto loaded = _loader.LoadPlugin(plugin);
    if (!loaded) {
      fail("Gazebo cannot load its Sensors system");
    }
    _sensors = *loaded;
    _sensors->QueryInterface<ISystemConfigure>()->Configure(world, plugin.ToElement(), ecm, events);
    _sensors_update = _sensors->QueryInterface<ISystemUpdate>();
    _sensors_post_update = _sensors->QueryInterface<ISystemPostUpdate>();
  }

  // Physics takes up only those entities that are made in this phase.
  void PreUpdate(const UpdateInfo &, EntityComponentManager &ecm) override {
    for (const auto &[kind, text] : std::exchange(_edits, {})) {
      edit(kind, text, ecm);
    }
  }

  // This runs after Physics, so the report is of this step and the order is for the next.
  void Update(const UpdateInfo &info, EntityComponentManager &ecm) override {
    if (info.paused) {
      return;
    }
    report(info, ecm);
    while (!obey(ecm)) {
    }
    // Left to the server, each step would wake a thread for this, which costs more than the work.
    _sensors_update->Update(info, ecm);
    _sensors_post_update->PostUpdate(info, ecm);
  }

private:
  [[noreturn]] static void fail(const std::string &cause) {
    std::cerr << cause << std::endl;
    _exit(1);
  }

  void receive(void *data, size_t size) const {
    if (size && recv(_socket, data, size, MSG_WAITALL) != ssize_t(size)) {
      _exit(0);
    }
  }

  // Returns whether the order was a step.
  bool obey(EntityComponentManager &ecm) {
    Order order;
    receive(&order, sizeof order);
    std::string body(order.size, '\0');
    receive(body.data(), body.size());
    if (order.kind == Order::Step) {
      const auto *step = reinterpret_cast<const StepOrder *>(body.data());
      const auto *speeds = reinterpret_cast<const double *>(step + 1);
      auto &motors = ecm.Component<components::Actuators>(_vehicle.Entity())->Data();
      motors.mutable_velocity()->Assign(speeds, speeds + (body.size() - sizeof *step) / 8);
      const double *force = step->force_enu_n;
      _base.AddWorldForce(ecm, {force[0], force[1], force[2]});
      _wait_for_frame_s = step->wait_for_frame_s;
    } else if (order.kind == Order::Watch) {
      for (size_t index = 0; index < _topics.size(); ++index) {
        subscribe(index);
      }
    } else if (order.kind == Order::StopWatching) { // with no subscriber, nothing is rendered
      for (const std::string &topic : _topics) {
        _node.Unsubscribe(topic);
      }
    } else {
      _edits.emplace_back(order.kind, body);
    }
    return order.kind == Order::Step;
  }

  void edit(Order::Kind kind, const std::string &text, EntityComponentManager &ecm) {
    if (kind == Order::Create) {
      sdf::Root root;
      if (!root.LoadSdfString(text).empty() || !root.Model()) {
        fail("cannot spawn " + text);
      }
      _creator->SetParent(_creator->CreateEntities(root.Model()), _world);
      return;
    }
    std::istringstream words(text);
    std::string name;
    words >> name;
    Model model(World(_world).ModelByName(ecm, name));
    if (kind == Order::Remove) {
      _creator->RequestRemoveEntity(model.Entity());
    } else if (math::Pose3d pose; words >> pose) {
      model.SetWorldPoseCmd(ecm, pose);
    }
  }

  void report(const UpdateInfo &info, const EntityComponentManager &ecm) {
    const math::Pose3d pose = *_base.WorldPose(ecm);
    const math::Vector3d v = *_base.WorldLinearVelocity(ecm), w = *_base.WorldAngularVelocity(ecm);
    const math::Quaterniond &q = pose.Rot();
    const std::string touched = touching(ecm);
    const auto [frame_time_s, frame] = take_frame();
    const Report head{std::chrono::duration<double>(info.simTime).count(),
                      {pose.X(), pose.Y(), pose.Z()},
                      {q.W(), q.X(), q.Y(), q.Z()},
                      {v.X(), v.Y(), v.Z()},
                      {w.X(), w.Y(), w.Z()},
                      frame_time_s,
                      uint32_t(touched.size()),
                      uint32_t(frame.size())};
    const auto all = std::string(reinterpret_cast<const char *>(&head), sizeof head) + touched + frame;
    send(_socket, all.data(), all.size(), MSG_NOSIGNAL);
  }

  // One name on each line.
  std::string touching(const EntityComponentManager &ecm) const {
    std::string names;
    for (const Entity own : _collisions) {
      const auto &contacts = ecm.Component<components::ContactSensorData>(own)->Data().contact();
      for (const msgs::Contact &contact : contacts) {
        const bool is_first = contact.collision1().id() == own;
        const Entity other = (is_first ? contact.collision2() : contact.collision1()).id();
        names += removeParentScope(scopedName(other, ecm, "::", false), "::") + "\n";
      }
    }
    return names;
  }

  // A frame is handed over only when it is asked for, so a flight does not depend on the renderer.
  std::pair<double, std::string> take_frame() {
    std::unique_lock lock(_mutex);
    const std::chrono::duration<double> wait(_wait_for_frame_s);
    if (wait.count() < 0 || !_rendered.wait_for(lock, wait, [&] { return has_frame(); })) {
      return {};
    }
    std::pair<double, std::string> joined{_frames[0].front().first, ""};
    for (auto &frames : _frames) {
      joined.second += frames.front().second;
      frames.pop_front();
    }
    return joined;
  }

  // Whether every sensor has one of the same moment. An older one has no partner, and is dropped.
  bool has_frame() {
    double newest_s = 0;
    for (size_t agreeing = 0, i = 0; agreeing < _frames.size(); i = (i + 1) % _frames.size()) {
      while (!_frames[i].empty() && _frames[i].front().first < newest_s) {
        _frames[i].pop_front();
      }
      if (_frames[i].empty()) {
        return false;
      }
      agreeing = _frames[i].front().first == newest_s ? agreeing + 1 : 1;
      newest_s = _frames[i].front().first;
    }
    return true;
  }

  void subscribe(size_t index) {
    {
      const std::lock_guard lock(_mutex);
      _frames[index].clear(); // how many the warm-up left depends on the host
    }
    const std::function<void(const msgs::Image &)> on_image = [this, index](const auto &image) {
      keep(index, image.header().stamp(), image.data());
    };
    const std::function<void(const msgs::LaserScan &)> on_scan = [this, index](const auto &scan) {
      const std::vector<float> ranges(scan.ranges().begin(), scan.ranges().end());
      const auto *bytes = reinterpret_cast<const char *>(ranges.data());
      keep(index, scan.header().stamp(), {bytes, 4 * ranges.size()});
    };
    if (_topics[index].find("scan") == std::string::npos) {
      _node.Subscribe(_topics[index], on_image);
    } else {
      _node.Subscribe(_topics[index], on_scan);
    }
  }

  void keep(size_t index, const msgs::Time &stamp, std::string frame) {
    const std::lock_guard lock(_mutex);
    _frames[index].emplace_back(stamp.sec() + stamp.nsec() / 1e9, std::move(frame));
    _rendered.notify_one();
  }

  int _socket;
  std::string _model_name;
  std::vector<std::string> _topics;
  Entity _world = kNullEntity;
  Model _vehicle;
  Link _base;
  std::vector<Entity> _collisions;
  std::unique_ptr<SdfEntityCreator> _creator;
  std::vector<std::pair<Order::Kind, std::string>> _edits;
  SystemLoader _loader;
  SystemPluginPtr _sensors;
  ISystemUpdate *_sensors_update = nullptr;
  ISystemPostUpdate *_sensors_post_update = nullptr;
  transport::Node _node;
  double _wait_for_frame_s = -1;
  std::mutex _mutex;
  std::condition_variable _rendered;
  std::vector<std::deque<std::pair<double, std::string>>> _frames; // of each topic
};

} // namespace

int main(int count, char **arguments) {
  if (count < 6) {
    return 2;
  }
  // Or each frame's buffers would be handed back to the kernel, and be faulted in anew.
  mallopt(M_MMAP_THRESHOLD, 8 << 20);
  mallopt(M_TRIM_THRESHOLD, 16 << 20);
  common::Console::SetVerbosity(2);
  ServerConfig config;
  config.SetSdfFile(arguments[2]);
  config.SetHeadlessRendering(true);
  config.SetSeed(std::stoul(arguments[4]));
  Server server(config);
  const auto stepper = std::make_shared<Stepper>(std::stoi(arguments[1]), arguments[3],
                                                 std::vector<std::string>(arguments + 5, arguments + count));
  if (server.AddSystem(stepper).value_or(false)) {
    server.Run(true, 0, false);
  }
  _exit(1);
}

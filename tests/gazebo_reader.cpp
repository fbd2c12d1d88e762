// What Gazebo's own libraries make of files: gazebo_reader FILE...
// A mesh gives a line for each triangle, and a world a line for each collision.
#include <gz/common/Mesh.hh>
#include <gz/common/MeshManager.hh>
#include <gz/common/SubMesh.hh>
#include <iostream>
#include <sdf/Collision.hh>
#include <sdf/Link.hh>
#include <sdf/Model.hh>
#include <sdf/Root.hh>
#include <sdf/World.hh>

using gz::math::Pose3d;

template <class Part> Pose3d placed(const Pose3d &parent, const Part &part) {
  Pose3d pose;
  part.SemanticPose().Resolve(pose);
  return parent * pose;
}

void print(const std::string &file, const sdf::Model &model, const Pose3d &parent) {
  const Pose3d pose = placed(parent, model);
  for (uint64_t i = 0; i < model.LinkCount(); ++i) {
    const sdf::Link &link = *model.LinkByIndex(i);
    for (uint64_t k = 0; k < link.CollisionCount(); ++k) {
      const sdf::Collision &collision = *link.CollisionByIndex(k);
      const Pose3d at = placed(placed(pose, link), collision);
      std::cout << file << '\t' << collision.Name() << '\t' << at.X() << ' ' << at.Y() << ' '
                << at.Z() << ' ' << at.Rot().W() << ' ' << at.Rot().X() << ' ' << at.Rot().Y()
                << ' ' << at.Rot().Z() << '\n';
    }
  }
  for (uint64_t i = 0; i < model.ModelCount(); ++i) {
    print(file, *model.ModelByIndex(i), pose);
  }
}

void print(const std::string &file, const gz::common::SubMesh &part) {
  for (unsigned first = 0; first + 2 < part.IndexCount(); first += 3) {
    std::cout << file << '\t' << part.Name() << '\t';
    for (unsigned i = first; i < first + 3; ++i) {
      const gz::math::Vector3d corner = part.Vertex(part.Index(i));
      std::cout << corner.X() << ' ' << corner.Y() << ' ' << corner.Z() << ' ';
    }
    std::cout << '\n';
  }
}

int main(int count, char **arguments) {
  std::cout.precision(9);
  for (const std::string file : std::vector<std::string>(arguments + 1, arguments + count)) {
    if (file.substr(file.size() - 4) != ".sdf") {
      const gz::common::Mesh *mesh = gz::common::MeshManager::Instance()->Load(file);
      for (unsigned i = 0; mesh && i < mesh->SubMeshCount(); ++i) {
        print(file, *mesh->SubMeshByIndex(i).lock());
      }
      continue;
    }
    sdf::Root root;
    for (const sdf::Error &error : root.Load(file)) {
      std::cerr << file << ": " << error << '\n';
    }
    for (uint64_t i = 0; root.WorldCount() && i < root.WorldByIndex(0)->ModelCount(); ++i) {
      print(file, *root.WorldByIndex(0)->ModelByIndex(i), {});
    }
  }
}

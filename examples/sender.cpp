// A sender in C++: the nearest point of each of 10 by 10 bins, as TOF_OBSTACLES_CHUNK.
//   g++ -O2 -std=c++17 -o sender sender.cpp
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <iostream>
#include <sstream>
#include <vector>

using Point = std::array<float, 3>;
constexpr int kBins = 10, kPerChunk = 20;
constexpr float kLeastDepthM = 0.2f, kLeastHeightM = 1.2f, kChunkIntervalS = 0.012f;

struct Camera {
  int width = 0, height = 0;
  float range_m = 0;
  Point origin_m{};
  std::vector<Point> rays;
};

template <typename T> std::vector<T> read_array(size_t count) {
  std::vector<T> values(count);
  std::cin.read(reinterpret_cast<char *>(values.data()), count * sizeof(T));
  return values;
}

std::vector<Point> nearest_of_each_bin(const Camera &camera, const std::vector<float> &depth_m) {
  std::vector<std::pair<float, Point>> bins(kBins * kBins, {INFINITY, {}});
  for (int pixel = 0; pixel < camera.width * camera.height; ++pixel) {
    const Point &ray = camera.rays[pixel], &from = camera.origin_m;
    const float d = std::max(depth_m[pixel], kLeastDepthM); // NaN stays NaN, and is never nearest
    const float range_m = d * std::sqrt(ray[0] * ray[0] + ray[1] * ray[1] + ray[2] * ray[2]);
    const int row = pixel / camera.width * kBins / camera.height;
    auto &bin = bins[row * kBins + pixel % camera.width * kBins / camera.width];
    if (range_m <= camera.range_m && range_m < bin.first) {
      bin = {range_m, {from[0] + d * ray[0], from[1] + d * ray[1], from[2] + d * ray[2]}};
    }
  }
  std::vector<Point> points;
  for (const auto &[range_m, point] : bins) {
    if (std::isfinite(range_m)) {
      points.push_back(point);
    }
  }
  return points;
}

// A real sender would use the MAVLink library that is generated from its dialect.
void send_chunk(const std::vector<Point> &points, int index) {
  struct __attribute__((packed)) {
    uint8_t head[10] = {0xFD, 247, 0, 0, 0, 1, 196, 0x05, 0xA6, 0x00};
    uint32_t total = 0;
    float axes[3][kPerChunk] = {};
    uint8_t index = 0, chunks = 0, count = 0, crc_extra = 10;
  } message;
  message.total = points.size();
  message.index = index;
  message.chunks = (points.size() + kPerChunk - 1) / kPerChunk;
  message.count = std::min<int>(kPerChunk, points.size() - index * kPerChunk);
  for (int i = 0; i < 3 * message.count; ++i) {
    message.axes[i % 3][i / 3] = points[index * kPerChunk + i / 3][i % 3];
  }
  const auto *bytes = reinterpret_cast<const uint8_t *>(&message);
  uint16_t crc = 0xFFFF;
  for (size_t i = 1; i < sizeof message; ++i) {
    crc ^= bytes[i];
    for (int bit = 0; bit < 8; ++bit) {
      crc = crc & 1 ? (crc >> 1) ^ 0x8408 : crc >> 1;
    }
  }
  std::printf("> mavlink %.3f ", index * kChunkIntervalS);
  std::for_each(bytes, bytes + sizeof message - 1, [](uint8_t byte) { std::printf("%02x", byte); });
  std::printf("%02x%02x\n", crc & 0xFF, crc >> 8);
}

int main() {
  Camera camera; // this example is for a vehicle with one sensor
  std::vector<float> depth_m;
  double north_m, east_m, down_m = 0, ground_down_m = 0;
  bool is_in_air = false, has_climbed = false;
  for (std::string line, word; std::getline(std::cin, line);) {
    std::istringstream words(line);
    words >> word;
    if (int index; word == "sensor") {
      words >> index >> camera.width >> camera.height >> camera.range_m;
      words >> camera.origin_m[0] >> camera.origin_m[1] >> camera.origin_m[2];
      camera.rays = read_array<Point>(camera.width * camera.height);
    } else if (word == "depth") {
      depth_m = read_array<float>(camera.rays.size());
    } else if (word == "estimate") {
      words >> north_m >> east_m >> down_m;
    } else if (word == "status") {
      words >> is_in_air;
    } else if (word == "step") {
      // Nothing is sent until the vehicle has climbed, or the floor would spoil the take-off.
      if (!is_in_air) {
        ground_down_m = down_m; // on GPS, the estimate's zero can be a metre off the ground
      }
      has_climbed = is_in_air && (has_climbed || ground_down_m - down_m > kLeastHeightM);
      if (has_climbed && !depth_m.empty()) {
        const std::vector<Point> points = nearest_of_each_bin(camera, depth_m);
        for (size_t chunk = 0; chunk * kPerChunk < points.size(); ++chunk) {
          send_chunk(points, chunk);
        }
      }
      depth_m.clear();
      std::puts("> done");
      std::fflush(stdout);
    }
  }
}

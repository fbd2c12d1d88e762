// Compiled into cbfgate's copy of the firmware, and never into the user's tree.
#pragma once

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <type_traits>

namespace cbfgate {

// Mapped onto a file of the harness's, so the marks outlive a firmware that is killed. They are
// shorts at a fixed address, so that a mark is one store which aliases nothing of the filter's.
template <int = 0> struct Probes {
  alignas(4096) static short marks[65536];

  static bool map() {
    const int file = ::open("cbfgate-probes", O_RDWR);
    if (file >= 0) {
      ::mmap(marks, sizeof marks, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, file, 0);
      ::close(file);
    }
    return marks[0] = 1;
  }
};
template <int n> alignas(4096) short Probes<n>::marks[65536];
static const bool is_mapped = Probes<>::map();

inline void mark(int slot) { Probes<>::marks[slot] = 1; }

template <class T> using IsTruth = std::is_constructible<bool, const T &>;

template <class T> inline std::enable_if_t<IsTruth<T>::value, bool> branch(int slot, const T &test) {
  const bool is_taken = bool(test);
  mark(slot + !is_taken);
  return is_taken;
}

// Vectors are compared lane by lane, which goes no one way.
template <class T> inline std::enable_if_t<!IsTruth<T>::value, T> branch(int slot, const T &lanes) {
  mark(slot);
  mark(slot + 1);
  return lanes;
}

template <class T> inline bool is_as(const T &a, const T &b) { return !__builtin_memcmp(&a, &b, sizeof a); }

// A minimum or a clamp, which marks whether it gave its first argument.
template <class Function> inline auto limit(int slot, Function function) {
  return [=](auto first, auto... others) {
    const auto result = function(first, others...);
    branch(slot, is_as(result, decltype(result)(first)));
    return result;
  };
}

// The slot holds 0 until the field is read, a digest while it has had one value, and then 1.
struct Sampler {
  short &held;

  template <class Value> void operator()(const Value &value) const {
    if (std::is_arithmetic<std::remove_all_extents_t<Value>>::value) {
      unsigned sum = 0;
      for (unsigned i = 0; i < sizeof value; ++i) {
        sum = (sum * 257 + reinterpret_cast<const unsigned char *>(&value)[i]) % 32749;
      }
      held = held && held != short(sum + 2) ? 1 : sum + 2;
    }
  }
};

// Only a topic has a timestamp, which is 0 until its first message comes.
template <class Topic, class Reader>
inline auto note(int slot, const Topic &topic, Reader field, int) -> decltype(void(topic.timestamp != 0)) {
  if (Probes<>::marks[slot] != 1 && topic.timestamp != 0) {
    field(topic, Sampler{Probes<>::marks[slot]});
  }
}

template <class Other, class Reader> inline void note(int, const Other &, Reader, ...) {}

template <class Topic, class Reader> inline void note(int slot, Topic *topic, Reader field, long) {
  note(slot, *topic, field, 0);
}

template <class Holder, class Reader> inline Holder input(int slot, Holder &&holder, Reader field) {
  note(slot, holder, field, 0);
  return static_cast<Holder &&>(holder);
}

} // namespace cbfgate

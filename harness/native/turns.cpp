#include "turns.hpp"

#include <errno.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>

#include "wire.hpp"

namespace sim {

Turns::Turns(int socket, size_t motors, int journal)
    : _socket(socket), _motors(motors), _answer(sizeof(turn::Header) + turn::kLinks * turn::kMostBytes) {
  _journal = journal < 0 ? nullptr : fdopen(dup(journal), "we");
}

Turns::~Turns() {
  if (_journal) {
    fclose(_journal);
  }
}

void Turns::begin(std::string_view readings, uint64_t now_us) {
  const size_t sent = std::min(outbox.size(), turn::kMostBytes);
  const turn::Header header{now_us, {uint32_t(readings.size()), uint32_t(sent)}, 0, 0};
  _step.assign(reinterpret_cast<const char *>(&header), sizeof header).append(readings).append(outbox, 0, sent);
  outbox.erase(0, sent);
  if (_journal) {
    fwrite(_step.data(), 1, _step.size(), _journal);
  }
  send_step();
}

bool Turns::begin_from(int journal) {
  turn::Header header;
  if (pread(journal, &header, sizeof header, _replayed_bytes) != sizeof header) {
    return false;
  }
  _step.resize(sizeof header + header.bytes[turn::kSimulator] + header.bytes[turn::kTelemetry]);
  if (pread(journal, _step.data(), _step.size(), _replayed_bytes) != ssize_t(_step.size())) {
    return false;
  }
  _replayed_bytes += _step.size();
  send_step();
  return true;
}

void Turns::send_step() {
  while (send(_socket, _step.data(), _step.size(), MSG_NOSIGNAL) < 0 && errno == EINTR) {
  }
}

bool Turns::finish() {
  const ssize_t size = recv(_socket, _answer.data(), _answer.size(), 0);
  if (size <= 0) {
    closed = size == 0 || (errno != EAGAIN && errno != EINTR);
    return false;
  }
  turn::Header header;
  std::memcpy(&header, _answer.data(), sizeof header);
  time_us = header.time_us;
  has_booted = header.has_booted;
  const char *bytes = _answer.data() + sizeof header;
  for (int link = 0; link < turn::kLinks; bytes += header.bytes[link++]) {
    std::string_view rest = _unread[link].append(bytes, header.bytes[link]);
    for (size_t length; (length = frame_size(rest)); rest.remove_prefix(length)) {
      if (link == turn::kSimulator) {
        read_motors(rest, _motors, answered_us, outputs);
      } else if (!is_blank_heartbeat(rest, _heard_status)) {
        inbox += rest.substr(0, length);
      }
    }
    _unread[link].erase(0, _unread[link].size() - rest.size());
  }
  return true;
}

} // namespace sim

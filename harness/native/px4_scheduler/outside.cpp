// All that reaches PX4 from outside: the harness's steps, and the commands of its start-up script.
// Either is taken in only while no thread can run, so its moment on the host makes no difference.
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <netinet/in.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "threads.hpp"
#include "turn.hpp"

using namespace scheduler;

namespace {

constexpr int kMostFiles = 1024, kScriptEndFile = 9;
constexpr size_t kDatagramBytes = 1400, kQueueBytes = 16 * turn::kMostBytes;

struct Queue {
  char data[kQueueBytes];
  size_t start, end;

  size_t size() const { return end - start; }
  void add(const void *bytes, size_t count) { // like a socket's buffer, it drops what overflows
    if (count <= kQueueBytes - end) {
      memcpy(data + end, bytes, count);
      end += count;
    }
  }
  void drop(size_t count) {
    if ((start += count) == end) {
      start = end = 0;
    }
  }
};

struct Link {
  bool is_open;
  Queue in, out;
};

// The last stands for any other network socket, which hears nothing and is heard by nobody.
Link links[turn::kLinks + 1];
Link &nowhere = links[turn::kLinks];
Link *link_of_file[kMostFiles];

int harness = -1;
int listener = -1; // of PX4's shell
int command = -1;  // the connection of the command that is being carried out
int script = -1;   // the script's exit code comes through here
bool has_booted;

struct {
  turn::Header header;
  char bytes[turn::kLinks * turn::kMostBytes];
} step;
bool is_step_due; // its telemetry has been handed over, and its time and sensors not yet

Link *link_of(int file) { return file >= 0 && file < kMostFiles ? link_of_file[file] : nullptr; }

void hand_over(turn::Link number, const char *bytes) {
  if (Link &link = links[number]; link.is_open && step.header.bytes[number]) {
    link.in.add(bytes, step.header.bytes[number]);
    wake_all(&link);
  }
}

void answer() {
  turn::Header header{now_us, {}, has_booted, 0};
  iovec parts[1 + turn::kLinks] = {{&header, sizeof header}};
  for (int i = 0; i < turn::kLinks; ++i) {
    Queue &out = links[i].out;
    header.bytes[i] = out.size() < turn::kMostBytes ? out.size() : turn::kMostBytes;
    parts[1 + i] = {out.data + out.start, header.bytes[i]};
    out.drop(header.bytes[i]);
  }
  if (writev(harness, parts, 1 + turn::kLinks) < 0) {
    _exit(0);
  }
}

void name_the_thread(int) {
  dprintf(STDERR_FILENO, "the thread that never waits is %s\n", current->name);
  _exit(1);
}

__attribute__((constructor)) void connect_to_harness() {
  if (const char *number = getenv(turn::kSocketVariable)) {
    harness = atoi(number);
    fcntl(harness, F_SETFD, FD_CLOEXEC);
  }
  unsetenv("LD_PRELOAD"); // the script's programs run as they are
  mallopt(M_ARENA_MAX, 1);
  signal(SIGXCPU, name_the_thread);
}

// The shell's thread polls its listener first, and then the connections that it has yet to close.
int poll_the_shell(pollfd *files, nfds_t count) {
  for (files[0].revents = 0;;) {
    if (const int closed = REAL(poll)(files + 1, count - 1, 0)) {
      return closed;
    }
    suspend(&listener);
    if (command < 0 && count == 1 && REAL(poll)(files, 1, 0)) {
      return 1;
    }
  }
}

} // namespace

void scheduler::idle() {
  if (is_step_due) {
    is_step_due = false;
    advance_to(step.header.time_us);
    hand_over(turn::kSimulator, step.bytes);
  } else if (script >= 0 && command < 0) { // the script takes no simulated time between commands
    pollfd files[] = {{listener, POLLIN, 0}, {script, POLLIN, 0}};
    if (REAL(poll)(files, 2, -1) > 0) {
      wake_all(files[0].revents ? &listener : &script);
    }
  } else {
    answer();
    ssize_t size;
    while ((size = read(harness, &step, sizeof step)) < 0 && errno == EINTR) {
    }
    if (size <= 0) {
      fflush(stdout);
      _exit(0);
    }
    hand_over(turn::kTelemetry, step.bytes + step.header.bytes[turn::kSimulator]);
    is_step_due = true;
  }
}

EXPORTED int system(const char *text) {
  int ends[2];
  char *line;
  if (!text || script >= 0 || pipe2(ends, O_CLOEXEC) ||
      asprintf(&line, "(%s\n) %d>&-", text, kScriptEndFile) < 0) {
    return REAL(system)(text);
  }
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, ends[1], kScriptEndFile);
  // The outer shell holds the pipe until the script ends, whatever that leaves running.
  const char *arguments[] = {"sh", "-c", "eval \"$0\"; exit $?", line, nullptr};
  pid_t shell;
  int status = -1;
  const int error = posix_spawn(&shell, "/bin/sh", &actions, nullptr, const_cast<char **>(arguments), environ);
  posix_spawn_file_actions_destroy(&actions);
  free(line);
  close(ends[1]);
  if (!error) {
    script = ends[0];
    suspend(&script);
    script = -1;
    waitpid(shell, &status, 0);
  }
  close(ends[0]);
  has_booted |= !status;
  return status;
}

// PX4 flushes its log and its parameters to the disk, which the flight would only wait for.
EXPORTED int fsync(int) { return 0; }

EXPORTED int listen(int file, int backlog) noexcept {
  if (link_of(file)) {
    return 0;
  }
  listener = file;
  return REAL(listen)(file, backlog);
}

EXPORTED int accept(int file, sockaddr *address, socklen_t *size) {
  while (link_of(file)) {
    suspend(&nowhere);
  }
  return command = REAL(accept)(file, address, size);
}

EXPORTED int shutdown(int file, int how) noexcept {
  if (file == command) {
    command = -1;
    wake_all(&listener);
  }
  return REAL(shutdown)(file, how);
}

// A real one, so that its options can be set. It is never bound or connected.
EXPORTED int socket(int domain, int type, int protocol) noexcept {
  const int file = REAL(socket)(domain, type, protocol);
  if (file >= 0 && file < kMostFiles) {
    link_of_file[file] = domain == AF_UNIX ? nullptr : &nowhere;
  }
  return file;
}

EXPORTED int close(int file) {
  if (Link *link = link_of(file)) {
    link->is_open = false;
    link_of_file[file] = nullptr;
  }
  return REAL(close)(file);
}

EXPORTED int bind(int file, const sockaddr *address, socklen_t size) noexcept {
  if (!link_of(file)) {
    return REAL(bind)(file, address, size);
  }
  Link &link = links[turn::kTelemetry];
  if (ntohs(reinterpret_cast<const sockaddr_in *>(address)->sin_port) == turn::kTelemetryPort && !link.is_open) {
    (link_of_file[file] = &link)->is_open = true;
  }
  return 0;
}

EXPORTED int connect(int file, const sockaddr *address, socklen_t size) {
  if (!link_of(file)) {
    return REAL(connect)(file, address, size);
  }
  Link &link = links[turn::kSimulator];
  if (ntohs(reinterpret_cast<const sockaddr_in *>(address)->sin_port) == turn::kSimulatorPort && !link.is_open) {
    (link_of_file[file] = &link)->is_open = true;
  }
  return 0;
}

EXPORTED ssize_t sendto(int file, const void *bytes, size_t count, int flags, const sockaddr *to,
                        socklen_t size) {
  Link *link = link_of(file);
  if (!link) {
    return REAL(sendto)(file, bytes, count, flags, to, size);
  }
  if (link->is_open) {
    link->out.add(bytes, count);
  }
  return count;
}

EXPORTED ssize_t send(int file, const void *bytes, size_t count, int flags) {
  return sendto(file, bytes, count, flags, nullptr, 0);
}

EXPORTED ssize_t recvfrom(int file, void *bytes, size_t room, int flags, sockaddr *from, socklen_t *size) {
  Link *link = link_of(file);
  if (!link) {
    return REAL(recvfrom)(file, bytes, room, flags, from, size);
  }
  while (!link->in.size()) {
    if (flags & MSG_DONTWAIT) {
      errno = EAGAIN;
      return -1;
    }
    suspend(link);
  }
  // PX4 parses a stream of bytes, so a datagram may end within a frame.
  size_t count = link->in.size() < kDatagramBytes ? link->in.size() : kDatagramBytes;
  count = count < room ? count : room;
  memcpy(bytes, link->in.data + link->in.start, count);
  link->in.drop(count);
  const sockaddr_in peer{AF_INET, htons(turn::kTelemetryPort + 1), {htonl(INADDR_LOOPBACK)}, {}};
  if (from && *size >= sizeof peer) {
    memcpy(from, &peer, *size = sizeof peer);
  }
  return count;
}

EXPORTED ssize_t recv(int file, void *bytes, size_t room, int flags) {
  return recvfrom(file, bytes, room, flags, nullptr, nullptr);
}

// Under another name here, since the library's header says that poll() never reads its list.
EXPORTED int poll_files(pollfd *files, nfds_t count, int timeout_ms) __asm__("poll");
int poll_files(pollfd *files, nfds_t count, int timeout_ms) {
  if (count && listener >= 0 && files[0].fd == listener) {
    return poll_the_shell(files, count);
  }
  const uint64_t deadline_us = timeout_ms < 0 ? kNever : now_us + timeout_ms * 1000ull;
  for (;;) {
    int ready = 0;
    for (pollfd *file = files; file < files + count; ++file) {
      if (const Link *link = link_of(file->fd)) {
        file->revents = file->events & (POLLOUT | (link->in.size() ? POLLIN : 0));
      } else {
        REAL(poll)(file, 1, 0);
      }
      ready += file->revents != 0;
    }
    if (ready || now_us >= deadline_us) {
      return ready;
    }
    // Anything but a single link is looked at again in each step.
    const Link *only = count == 1 ? link_of(files[0].fd) : nullptr;
    suspend(only ? only : &nowhere, only ? deadline_us : now_us + 1);
  }
}

// What a build with _FORTIFY_SOURCE calls instead.
EXPORTED int __poll_chk(pollfd *files, nfds_t count, int timeout_ms, size_t) {
  return poll_files(files, count, timeout_ms);
}

EXPORTED ssize_t __recvfrom_chk(int file, void *bytes, size_t room, size_t, int flags, sockaddr *from,
                                socklen_t *size) {
  return recvfrom(file, bytes, room, flags, from, size);
}

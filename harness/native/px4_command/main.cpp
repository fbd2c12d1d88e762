// Stands in for PX4's own px4-NAME --instance N ARGUMENT...: it hands the command to the daemon.
// PX4's is the whole firmware, which start-up would load some 120 times.
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

int main(int count, char **arguments) {
  const bool has_instance = count > 2 && !strcmp(arguments[1], "--instance");
  sockaddr_un address{AF_UNIX, {}};
  snprintf(address.sun_path, sizeof address.sun_path, "/tmp/px4-sock-%s", has_instance ? arguments[2] : "");
  const int daemon = socket(AF_UNIX, SOCK_STREAM, 0);
  if (!has_instance || connect(daemon, reinterpret_cast<sockaddr *>(&address), sizeof address)) {
    fprintf(stderr, "%s: cannot reach PX4\n", arguments[0]);
    return 255;
  }

  // The daemon takes a line in one piece. The zero at its end says that we are no terminal.
  const char *slash = strrchr(arguments[0], '/');
  char text[4096];
  size_t size = snprintf(text, sizeof text, "%s", (slash ? slash + 1 : arguments[0]) + strlen("px4-"));
  for (int i = 3; i < count && size < sizeof text; ++i) {
    size += snprintf(text + size, sizeof text - size, " %s", arguments[i]);
  }
  if (size >= sizeof text || write(daemon, text, size + 1) < 0) {
    return 255;
  }

  // The answer ends with a zero and the exit code, so two bytes are always held back.
  size = 0;
  for (ssize_t got; (got = read(daemon, text + size, sizeof text - size)) > 0;) {
    if ((size += got) > 2) {
      fwrite(text, 1, size - 2, stdout);
      memmove(text, text + size - 2, 2);
      size = 2;
    }
  }
  return size == 2 && text[0] == 0 ? text[1] : 255;
}

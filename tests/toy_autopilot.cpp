// Waits in each of the ways that PX4 does, and reports the order in which its threads ran.
// With one argument it is a command of its own start-up script instead.
#include <arpa/inet.h>
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t news = PTHREAD_COND_INITIALIZER;
static thread_local char own_letter = '?';
static int link_file;
static const sockaddr_un kShell{AF_UNIX, "shell"};

// As a MAVLink 1 frame whose id is the letter.
static void say(char letter) {
  const char frame[8] = {char(0xFE), 0, 0, 0, 0, letter};
  send(link_file, frame, sizeof frame, 0);
}

static void *listener(void *letter) {
  errno = own_letter = *static_cast<char *>(letter);
  for (;;) {
    pthread_mutex_lock(&lock);
    pthread_cond_wait(&news, &lock);
    pthread_mutex_unlock(&lock);
    say(errno == own_letter ? own_letter : '!');
  }
}

static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER, inner = PTHREAD_MUTEX_INITIALIZER;
static sem_t urgent_work, middling_work;
static bool is_crossed;

static void *urgent(void *) {
  while (!sem_wait(&urgent_work)) {
    pthread_mutex_lock(&inner);
    say('u');
    pthread_mutex_lock(&outer);
    say('U');
    pthread_mutex_unlock(&outer);
    pthread_mutex_unlock(&inner);
  }
  return nullptr;
}

static void *middling(void *) {
  while (!sem_wait(&middling_work)) {
    say('M');
  }
  return nullptr;
}

// Wakes both of those while it holds a lock.
static void hand_out_work() {
  pthread_mutex_lock(&outer);
  sem_post(&urgent_work);
  sem_post(&middling_work);
  if (is_crossed) {
    pthread_mutex_lock(&inner);
    pthread_mutex_unlock(&inner);
  }
  say('h');
  pthread_mutex_unlock(&outer);
}

static void *reader(void *) {
  for (pollfd file{link_file, POLLIN, 0};;) {
    char order = 0;
    if (!poll(&file, 1, 10)) {
      say('t');
    } else if (recv(link_file, &order, 1, 0) == 1 && order == 'w') {
      pthread_cond_broadcast(&news);
      say('r');
    } else if (order == 'l' || order == 'd') {
      is_crossed = order == 'd';
      hand_out_work();
    }
    for (volatile bool spins = order == 's'; spins;) {
    }
  }
}

static void *carry_out(void *connection) {
  usleep(5000);
  say('c');
  shutdown(long(connection), SHUT_RDWR);
  return nullptr;
}

static void *shell(void *) {
  pollfd files[2] = {{socket(AF_UNIX, SOCK_STREAM, 0), POLLIN, 0}};
  bind(files[0].fd, reinterpret_cast<const sockaddr *>(&kShell), sizeof kShell);
  listen(files[0].fd, 5);
  for (int count = 1; poll(files, count, -1) > 0; count = 3 - count) {
    if (pthread_t thread; count == 1) {
      files[1] = {accept(files[0].fd, nullptr, nullptr), POLLHUP, 0};
      pthread_create(&thread, nullptr, carry_out, reinterpret_cast<void *>(long(files[1].fd)));
    } else {
      close(files[1].fd);
    }
  }
  return nullptr;
}

static void start(void *(*routine)(void *), int priority, const char *name) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  const sched_param wanted{priority};
  pthread_attr_setschedparam(&attributes, &wanted);
  pthread_t thread;
  pthread_create(&thread, &attributes, routine, const_cast<char *>(name));
  pthread_setname_np(thread, name);
}

int main(int count, char **) {
  if (char end; count == 2) {
    const int file = socket(AF_UNIX, SOCK_STREAM, 0);
    return connect(file, reinterpret_cast<const sockaddr *>(&kShell), sizeof kShell) || read(file, &end, 1);
  }
  link_file = socket(AF_INET, SOCK_DGRAM, 0);
  const sockaddr_in address{AF_INET, htons(14580), {htonl(INADDR_LOOPBACK)}, {}};
  bind(link_file, reinterpret_cast<const sockaddr *>(&address), sizeof address);
  static bool has_started; // as PX4 counts on of the thread that serves its shell
  pthread_t server;
  pthread_create(&server, nullptr, [](void *) -> void * { return has_started = true, nullptr; }, nullptr);
  if (!has_started) {
    abort();
  }
  start(listener, 110, "Low");
  start(listener, 200, "High");
  sem_init(&urgent_work, 0, 0);
  sem_init(&middling_work, 0, 0);
  start(urgent, 220, "urgent");
  start(middling, 180, "middling");
  start(reader, 150, "reader");
  start(shell, 120, "shell");
  say(system("bin/px4 command; sleep 0.$(($$ % 3)); bin/px4 command") ? '!' : 'b');
  for (;;) {
    sleep(1);
  }
}

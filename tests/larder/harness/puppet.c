/* Makes the calls on one file that safe Rust cannot: mappings, record locks, a checked close.
 *
 * Each line of input is a command with up to three words. Each gets one line: "ok", what it read,
 * or the name of an errno. SIGUSR1 interrupts a call that waits. */

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <unistd.h>

enum { PAGE = 4096 };

static int fd = -1;
static char *map;
static char reply[PAGE];

static int is(const char *word, const char *other) { return strcmp(word, other) == 0; }

static int open_flags(const char *mode) {
    if (is(mode, "r")) return O_RDONLY;
    if (is(mode, "w")) return O_RDWR | O_CREAT | O_TRUNC;
    if (is(mode, "a")) return O_RDWR | O_CREAT | O_APPEND;
    return O_RDWR;
}

static int record_lock(int command, const char *kind, long start, long length) {
    short type = is(kind, "shared") ? F_RDLCK : is(kind, "exclusive") ? F_WRLCK : F_UNLCK;
    struct flock lock = {.l_type = type, .l_whence = SEEK_SET, .l_start = start, .l_len = length};
    if (fcntl(fd, command, &lock) < 0) return -1;
    if (command == F_GETLK && lock.l_type != F_UNLCK)
        snprintf(reply, sizeof reply, "%s %ld %ld", lock.l_type == F_RDLCK ? "shared" : "exclusive",
                 (long)lock.l_start, (long)lock.l_len);
    return 0;
}

static int file_lock(const char *kind, int flags) {
    return flock(fd, flags | (is(kind, "shared") ? LOCK_SH : is(kind, "exclusive") ? LOCK_EX : LOCK_UN));
}

static int rename_beside(const char *path, const char *name) {
    char target[PAGE];
    snprintf(target, sizeof target, "%.*s/%s", (int)(strrchr(path, '/') - path), path, name);
    return rename(path, target);
}

static void on_signal(int number) { (void)number; }

/* Without SA_RESTART, so that a call which the mount gives up fails. */
static int handle(int number) { return sigaction(number, &(struct sigaction){.sa_handler = on_signal}, NULL); }

static int start_timer(void) {
    struct timeval often = {.tv_usec = 500};
    return handle(SIGALRM) | setitimer(ITIMER_REAL, &(struct itimerval){often, often}, NULL);
}

static long run(const char *path, const char *command, const char *word, long start, long length) {
    if (is(command, "open")) return fd = open(path, open_flags(word), 0644);
    if (is(command, "close")) return close(fd);
    if (is(command, "close-another")) return close(open(path, O_RDONLY));
    if (is(command, "fsync")) return fsync(fd);
    if (is(command, "chmod")) return fchmod(fd, 0600);
    if (is(command, "truncate")) return ftruncate(fd, 0);
    if (is(command, "unlink")) return unlink(path);
    if (is(command, "rename")) return rename_beside(path, word);
    if (is(command, "write")) return pwrite(fd, word, strlen(word), start);
    if (is(command, "read")) return pread(fd, memset(reply, 0, sizeof reply), sizeof reply - 1, 0);
    if (is(command, "fcntl")) return record_lock(F_SETLK, word, start, length);
    if (is(command, "fcntl-wait")) return record_lock(F_SETLKW, word, start, length);
    if (is(command, "fcntl-test")) return record_lock(F_GETLK, word, start, length);
    if (is(command, "flock")) return file_lock(word, LOCK_NB);
    if (is(command, "flock-wait")) return file_lock(word, 0);
    if (is(command, "map")) {
        map = mmap(NULL, PAGE, PROT_READ | (is(word, "r") ? 0 : PROT_WRITE), MAP_SHARED, fd, 0);
        return map == MAP_FAILED ? -1 : 0;
    }
    if (is(command, "peek")) return snprintf(reply, sizeof reply, "%.*s", PAGE - 1, map);
    if (is(command, "poke")) return memcpy(map + start, word, strlen(word)), 0;
    if (is(command, "msync")) return msync(map, PAGE, MS_SYNC);
    if (is(command, "unmap")) return munmap(map, PAGE);
    if (is(command, "handle-ctrl-c")) return handle(SIGINT);
    if (is(command, "timer")) return start_timer();
    abort();
}

int main(int count, char **arguments) {
    if (count != 2) return 2;
    handle(SIGUSR1);
    /* Whoever started the tests may ignore it. */
    signal(SIGINT, SIG_DFL);
    sigset_t timer;
    sigemptyset(&timer);
    sigaddset(&timer, SIGALRM);
    for (char line[256]; fgets(line, sizeof line, stdin);) {
        char command[256] = "", word[256] = "";
        long start = 0, length = 0;
        sscanf(line, "%255s %255s %ld %ld", command, word, &start, &length);
        strcpy(reply, "ok");
        sigprocmask(SIG_UNBLOCK, &timer, NULL);
        int error = run(arguments[1], command, word, start, length) < 0 ? errno : 0;
        sigprocmask(SIG_BLOCK, &timer, NULL);
        puts(error ? strerrorname_np(error) : reply);
        fflush(stdout);
    }
    return 0;
}

/* A library for LD_PRELOAD that makes syncs fail.
 *
 * The file that SYNC_FAULT names holds "HOW SUFFIX", and applies to paths with that suffix:
 *
 *   once    The next sync fails.
 *   drop    The same, and the file's contents become zeros, as if its pages had been dropped.
 *   second  The next sync succeeds, and the one after it fails.
 *   always  Every sync fails while the order is there.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_to_fail(int fd) {
    const char *order_path = getenv("SYNC_FAULT");
    char how[16], suffix[256], link[64], path[4096];
    FILE *order = fopen(order_path, "r");
    if (!order) return 0;
    int words = fscanf(order, "%15s %255s", how, suffix);
    fclose(order);
    if (words != 2) return 0;

    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t start = readlink(link, path, sizeof path) - (ssize_t)strlen(suffix);
    if (start < 0 || memcmp(path + start, suffix, strlen(suffix)) != 0) return 0;

    if (strcmp(how, "second") == 0) {
        if (!(order = fopen(order_path, "w"))) abort();
        fprintf(order, "once %s", suffix);
        fclose(order);
        return 0;
    }
    struct stat status;
    if (strcmp(how, "drop") == 0 &&
        (fstat(fd, &status) || ftruncate(fd, 0) || ftruncate(fd, status.st_size))) {
        abort();
    }
    if (strcmp(how, "always") != 0) unlink(order_path);
    errno = EIO;
    return 1;
}

int fsync(int fd) { return is_to_fail(fd) ? -1 : syscall(SYS_fsync, fd); }

int fdatasync(int fd) { return is_to_fail(fd) ? -1 : syscall(SYS_fdatasync, fd); }

// The launcher becomes the program, so whatever it changes in its own process it has to put back.
#pragma once

#include <signal.h>
#include <stdbool.h>
#include <sys/types.h>

// The statuses of env and timeout, which keep our failures apart from the program's.
enum { EXIT_LAUNCHER = 125, EXIT_CANNOT_RUN = 126, EXIT_NOT_FOUND = 127 };

__attribute__((noreturn, format(printf, 1, 2))) void fail(const char *format, ...);

// A string that is never freed.
__attribute__((format(printf, 1, 2))) char *text(const char *format, ...);

// Where the launcher and the hook are.
char *native_folder(void);

// A path within the installation, such as "dist/cli/main.js".
char *installed(const char *relative);

// Makes the folders above `path`, for this user alone. On failure `path` is cut to the one at fault.
bool make_parents(char *path);

// Gives a file that root has just made in a user's folder to that user, and closes it.
void leave_to_owner(int fd);

// A process that stays behind takes a name of its own, so that nobody who looks for the program finds it.
void note_command_line(int count, char **words);
void rename_process(const char *name);

// Makes children of our own possible, and later hides that there were any.
void signals_save(void);
void signals_restore(void);

sigset_t block_all_signals(void);

pid_t fork_or_fail(void);
int wait_for(pid_t child);

// Forks a process that is no child of ours and has a session of its own. Returns true in that process.
bool fork_detached(void);

// Checks a new close-on-exec descriptor and moves it past 2, in case the caller left one of those closed.
int private_fd(int fd, const char *purpose);

// The same for the result of pipe2 or socketpair.
void private_pair(int result, int ends[2]);

// Gives the process these standard descriptors, /dev/null for -1, and closes all others but the kept ones.
void keep_only(int output, int errors, int kept, int also_kept);

// Copies a file from `offset` on to `output`.
void show_file(int fd, off_t offset, int output);

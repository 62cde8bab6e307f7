// restrict WHAT PROGRAM...: runs a program as a container or an older kernel would.
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { WAIT_KILLABLE_RECV = 1 << 5, PIDFD_THREAD_FLAG = O_EXCL };

// Fails a call with `error`; if `bits` are given, only when its second argument has one of them.
static int refuse(unsigned number, unsigned bits, int error, unsigned flags) {
  struct sock_filter code[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 3),
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[1])),
      BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, bits, 0, bits ? 1 : 0),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | error),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  };
  int result = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags,
                       &(struct sock_fprog){sizeof code / sizeof *code, code});
  if (result < 0) err(1, "seccomp");
  return result;
}

int main(int argc, char **argv) {
  if (argc < 3) errx(1, "too few arguments");
  prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
  if (!strcmp(argv[1], "pidfd_getfd")) refuse(SYS_pidfd_getfd, 0, EPERM, 0);
  if (!strcmp(argv[1], "process_vm_readv")) refuse(SYS_process_vm_readv, 0, EPERM, 0);
  if (!strcmp(argv[1], "seccomp")) refuse(SYS_seccomp, 0, ENOSYS, 0);
  if (!strcmp(argv[1], "supervised"))
    fcntl(refuse(SYS_acct, 0, EPERM, SECCOMP_FILTER_FLAG_NEW_LISTENER), F_SETFD, 0);
  if (!strcmp(argv[1], "linux-5.15")) {
    refuse(SYS_pidfd_open, PIDFD_THREAD_FLAG, EINVAL, 0);
    refuse(SYS_seccomp, WAIT_KILLABLE_RECV, EINVAL, 0);
  }
  execvp(argv[2], argv + 2);
  err(1, "%s", argv[2]);
}

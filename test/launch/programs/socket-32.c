// Makes a TCP socket through the i386 system call interface.
enum { EXIT = 1, SOCKET = 359, INET = 2, STREAM = 1 };

void _start(void) {
  int result;
  __asm__ volatile("int $0x80" : "=a"(result) : "a"(SOCKET), "b"(INET), "c"(STREAM), "d"(0));
  __asm__ volatile("int $0x80" : : "a"(EXIT), "b"(result < 0));
}

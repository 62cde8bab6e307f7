// A running server, or else a new Node process, reads the flags and the configuration, and answers with a
// plan. Node cannot run the program itself: it has no exec, and it resets signals and descriptor flags when
// it starts.
#pragma once

struct plan {
  // The program and its arguments: the tail of our own, so that they need not be valid UTF-8.
  char **argv;
  const char *hook;
  // The home's folder for what may be lost, if there is a home.
  const char *state;
  // Both are set when the server is the on-demand one.
  char *node;
  char *log;
};

// Also sets the hook's environment. Does not return if the flags are wrong or ask for help.
struct plan plan_request(int count, char **arguments);

// Starting Node from a process whose limits and settings were meant for another program.
#pragma once

// Runs one of our own scripts.
__attribute__((noreturn)) void exec_node(char *const argv[]);

// What V8 prints when it is told to do without its compiler.
#define NODE_JITLESS_NOTICE "Warning: disabling flag --expose_wasm due to conflicting flags\n"

// For a Node that has failed without a word of ours: the fix if a hard limit is low, or else nothing.
const char *node_limits_advice(void);

// `node --test test/syscall/on-32-bit.js`. It needs an x86-64 kernel that also runs 32-bit programs, which no
// package can supply, so `npm test` leaves it out.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile, ERRORS_BY_PIPE, SYSCALL, WITHOUT_LIBC } from "../launch/support.js";
import { needs } from "../support/needs.js";
import { host, run } from "../support/processes.js";

test("a 32-bit descendant is reported", needs("cc"), async (t) => {
  const program = await compile(t, "socket-32", ["-m32", ...WITHOUT_LIBC]);
  const { stderr } = await run(t, [...ERRORS_BY_PIPE, ...host(t).hooked(["env", program], SYSCALL)]);
  assert.match(stderr, /^quicify: socket-32 is a 32-bit program, so it is not bridged/);
});

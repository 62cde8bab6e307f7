// What every command needs of Node, before anything else is loaded.
import { createRequire } from "node:module";

const require = createRequire(import.meta.url);
require("../../scripts/check-node.cjs");

// Node 21, and Node 22 before 22.3, lack it.
process.getBuiltinModule ??= require;

// Without a listener, Node answers this signal by opening its debugger on a TCP port. That asks for no credentials,
// and our processes hold keys.
process.on("SIGUSR1", () => {});

/** A signal may have come while Node was starting. */
const LATE_DEBUGGER_CHECK = 200;
setTimeout(() => {
  const asked = /--inspect/.test(`${process.execArgv} ${process.env.NODE_OPTIONS}`);
  if (asked || !process.features.inspector) return;
  const inspector = process.getBuiltinModule("node:inspector");
  if (inspector.url()) inspector.close();
}, LATE_DEBUGGER_CHECK).unref();

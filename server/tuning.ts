// Settings of the whole process, which suit a server and would be rude in a library.
import { setFlagsFromString } from "node:v8";
import { reactor } from "../src/stack.js";

export function tuneProcess(): void {
  reactor.lead();
  // Node 20 has no compiler between its baseline and its best, and takes seconds of traffic to reach for the
  // best. Later versions have one, and lack this flag.
  if (process.versions.v8.startsWith("11.")) setFlagsFromString("--interrupt-budget=8000");
}

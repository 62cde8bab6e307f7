import path from "node:path";
import { run, tempFolder } from "./processes.js";

/** Builds one C file, with warnings as errors, and gives the path of the result. */
export async function compileFile(t, file, flags = []) {
  const output = path.join(tempFolder(t), path.basename(file, ".c"));
  await run(t, ["cc", "-Wall", "-Wextra", "-Werror", file, "-o", output, ...flags]);
  return output;
}

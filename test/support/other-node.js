import path from "node:path";
import { run, tempFolder } from "./processes.js";

/** Installs conda-forge's build of a version of Node, such as "24" or "22.11.0". Gives the folder of its commands. */
export async function otherNode(t, version) {
  const prefix = path.join(tempFolder(t), "node");
  const channel = ["--override-channels", "-c", "conda-forge"];
  await run(t, ["micromamba", "create", "-qy", "-p", prefix, ...channel, `nodejs=${version}`], {
    timeout: 280_000,
  });
  return path.join(prefix, "bin");
}

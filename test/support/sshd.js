import fs from "node:fs";
import path from "node:path";
import { run, tempFolder } from "./processes.js";

/** Starts OpenSSH in a namespace, with these variables for its sessions. Returns an ssh command that it admits. */
export async function startSshd(t, netns, variables) {
  const folder = tempFolder(t);
  const [key, config] = [path.join(folder, "key"), path.join(folder, "sshd_config")];
  await run(t, ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key]);
  const assignments = Object.entries(variables).map(([name, value]) => `"${name}=${value}"`);
  fs.writeFileSync(
    config,
    `HostKey ${key}\nAuthorizedKeysFile ${key}.pub\nStrictModes no\nPidFile none\nSetEnv ${assignments.join(" ")}\n`,
  );
  // sshd insists on /run/sshd, so it gets a /run of its own.
  const script = 'mount -t tmpfs none /run && mkdir /run/sshd && exec /usr/sbin/sshd -D -e -f "$0"';
  await netns.start(["unshare", "--mount", "sh", "-c", script, config]).waitFor(/listening on 0\.0\.0\.0/);
  const options = [
    "BatchMode=yes",
    "StrictHostKeyChecking=no",
    "UserKnownHostsFile=/dev/null",
    "LogLevel=ERROR",
  ];
  return `ssh -F /dev/null -i ${key} -o IdentitiesOnly=yes ${options.map((option) => `-o ${option}`).join(" ")}`;
}

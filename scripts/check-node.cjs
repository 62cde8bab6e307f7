// Ends the process if Node is older than package.json allows. npm only warns of that, and sudo may find another Node.
// Distributions still ship Node 12, so this file keeps to what that can read.
const version = process.versions.node;
const [major, minor] = version.split(".").map(Number);
if (!(major >= 22 || (major === 21 && minor >= 7) || (major === 20 && minor >= 19))) {
  console.error(
    `quicify: ${process.execPath} is Node ${version}, which is too old. Install Node 20.19, 22 or later, and put it first in PATH.`,
  );
  process.exit(1);
}

import path from "node:path";
import { test } from "node:test";
import { selfSigned, writeIdentity } from "../support/certificates.js";
import { namespace, needsNamespaces } from "../support/netns.js";
import { run, servingHost, start, tempFolder } from "../support/processes.js";

test(
  "a server that has only a certificate signs through ssh-agent",
  needsNamespaces("ssh-agent", "nc"),
  async (t) => {
    const env = { SSH_AUTH_SOCK: path.join(tempFolder(t), "agent") };
    await start(t, ["ssh-agent", "-D", "-a", env.SSH_AUTH_SOCK]).waitFor(/Agent pid/);
    const { cert, key } = selfSigned({ type: "p256" });
    await run(t, ["ssh-add", "-"], { env, input: key });

    const netns = await namespace(t);
    const flags = ["--signer", "ssh-agent", "-c", writeIdentity(t, { cert, key: "" }).certFile];
    const host = await servingHost(t, { netns, env, flags });
    const listener = host.start(["nc", "-l", "127.0.0.1", "10000"]);
    await netns.waitForPort(10000);
    host.start(["nc", "127.0.0.1", "10000"], { input: "signed elsewhere" });
    await listener.waitFor(/signed elsewhere/);
    netns.assertNoTcp();
  },
);

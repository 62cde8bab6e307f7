// The quick case. `npm run test:install` tries every way to install, and other versions of Node.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { namespace, needsNamespaces } from "../support/netns.js";
import { ROOT, run, until } from "../support/processes.js";
import { pack, snapshot } from "./install.js";
import { ordinaryUser } from "./ordinary-user.js";

const [INSTALL, ONE_HOST] = [
  ...fs.readFileSync(path.join(ROOT, "README.md"), "utf8").matchAll(/```sh\n(.*?)\n```/gs),
].map(([, block]) => block.split("\n"));

test(
  "the tarball, for a user with no rights, compiler or network",
  needsNamespaces("git", "nc", "telnet", "setpriv"),
  async (t) => {
    const source = await snapshot(t);
    await run(t, ["cp", "-a", path.join(ROOT, "node_modules"), source]);
    // Optimising would only make this test slower.
    const tarball = await pack(t, source, { CFLAGS: "-O0" });
    const netns = await namespace(t);
    const user = await ordinaryUser(t, netns, tarball);
    const root = path.join(user.home, ".local/lib/node_modules/quicify");
    const typed = (line) => `${INSTALL[1]}\n${line}`;
    await user.sh(`export npm_config_audit=false npm_config_update_notifier=false; ${INSTALL[0]}`);

    const converse = async () => {
      const listener = user.start(typed(ONE_HOST[0]), { input: "" });
      await until(() => netns.hasPort(10_000), listener.describe);
      const client = user.start(typed(ONE_HOST[1]));
      client.child.stdin.write("over QUIC\n");
      await listener.waitFor(/over QUIC/);
      assert.match((await user.sh(typed("quicify status"))).stdout, /telnet/);
      client.child.stdin.end();
      await listener.exited;
      netns.assertNoTcp();
    };

    await t.test("sudo, as the first to use the home, leaves nothing of root's", async () => {
      await user.sh(
        typed(
          "quicify run -- true; quicify trust add $(QUICIFY_HOME=other quicify id); quicify restart --now",
        ),
        { asRoot: true },
      );
      assert.equal((await user.sh("find . -user root")).stdout, "");
    });

    await t.test("the README's commands work", async () => {
      await converse();
      await user.sh(typed("quicify doctor"));
      assert.ok(fs.existsSync(path.join(root, "examples/echo.js")));
    });

    await t.test("so they do if it is root's, and no script has run", async () => {
      fs.rmSync(path.join(root, "build"), { recursive: true });
      await run(t, ["chown", "-R", "0:0", root]);
      await converse();
      assert.match((await user.sh(typed("quicify doctor"))).stdout, /native parts are built/);
    });

    await t.test("parts that do not load are named, and so is the missing compiler", async () => {
      for (const folder of fs.readdirSync(path.join(root, "prebuilt")))
        fs.writeFileSync(path.join(root, "prebuilt", folder, "addon.node"), "of another system");
      const told = await user.sh(typed("quicify ping 127.0.0.1:1"), { check: false });
      assert.match(told.stderr, /^quicify: the native parts do not load .* run \S+install.sh\n$/);
      const { status, stderr } = await user.sh(typed("quicify --version"), { asRoot: true, check: false });
      assert.equal(status, 1);
      assert.match(stderr, /do not load .*addon.node.*so they are compiled[\s\S]*cannot run the C compiler/);
    });
  },
);

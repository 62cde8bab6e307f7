// CPython's own socket tests, which Debian installs, as a second opinion on what a TCP socket does.
import assert from "node:assert/strict";
import { test } from "node:test";
import { namespace } from "../support/netns.js";
import { tempFolder } from "../support/processes.js";
import { bridge, needsPython, PYTHON } from "./support.js";

// Runs each class that uses TCP in a process of its own, since several spend their time asleep.
const RUNNER = `
import json, multiprocessing, os, re, unittest
from test import test_socket

top = os.getcwd()

def run(name):
    # The classes all give their scratch file the same name.
    os.makedirs(folder := os.path.join(top, name)), os.chdir(folder)
    result = unittest.TestResult()
    suite = unittest.defaultTestLoader.loadTestsFromTestCase(getattr(test_socket, name))
    names = {test.id(): "ok" for test in suite}
    suite.run(result)
    return names | {test.id(): text for test, text in result.errors + result.failures + result.skipped}

bases = (test_socket.SocketTCPTest, test_socket.TCPTestBase)
others = re.compile("NetworkConnection|CreateServer|Inheritance|NonblockConstant")
classes = [
    name for name, value in vars(test_socket).items()
    if isinstance(value, type) and (issubclass(value, bases) or others.match(name))
]
classes = [name for name in classes if issubclass(getattr(test_socket, name), unittest.TestCase)]
with multiprocessing.Pool(6) as pool:
    print(json.dumps({name: text for part in pool.map(run, classes[::-1], 1) for name, text in part.items()}))
`;

test(
  "CPython's TCP tests pass as they do without the hook",
  needsPython("/usr/lib/python3.11/test/test_socket.py"),
  async (t) => {
    const [kernel, machine] = await Promise.all([namespace(t), bridge(t)]);
    const argv = [PYTHON, "-Bc", RUNNER];
    const results = await Promise.all(
      [kernel, machine].map((where) => where.run(argv, { cwd: tempFolder(t) })),
    );
    const [bare, hooked] = results.map(({ stdout }) => JSON.parse(stdout));

    const passing = Object.keys(bare).filter((name) => bare[name] === "ok");
    assert.ok(passing.length > 200, `only ${passing.length} pass without the hook`);
    assert.deepEqual(
      passing.filter((name) => hooked[name] !== "ok").map((name) => `${name}: ${hooked[name]}`),
      [],
    );
    machine.netns.assertNoTcp();
    t.diagnostic(`${passing.length} of ${Object.keys(bare).length} pass both ways`);
  },
);

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import path from "node:path";
import { test } from "node:test";
import { ERRORS_BY_PIPE } from "../launch/support.js";
import { namespace } from "../support/netns.js";
import { ROOT, run } from "../support/processes.js";
import { fc, property } from "../support/property.js";
import { bridge, needsPython, printed, python } from "./support.js";

const LIBRARY = path.join(ROOT, "build/libquicify.so");
const hookedBy = (settings) => ({
  env: { LD_PRELOAD: LIBRARY, QUICIFY_HOOK_SOCKET: "/nonexistent", ...settings },
});

/** The hook writes to no socket, which is what Node would give the program. */
const withErrorsPiped = (settings, ...argv) => [
  ...ERRORS_BY_PIPE,
  "env",
  ...Object.entries(hookedBy(settings).env).map((entry) => entry.join("=")),
  ...argv,
];

// With no server, a socket that is selected fails with ENETDOWN, and any other is the kernel's.
const SELECTED = python(`
  for word in sys.argv[1:]:
      direction, address, port = word.split()
      sock = tcp(family=socket.AF_INET6 if ":" in address else AF_INET)
      if direction == "listen":
          sock.bind((address, int(port)))
      result = outcome(sock.listen) if direction == "listen" else outcome(sock.connect, (address, int(port)))
      if result == "ENETDOWN":
          print(word)
      sock.close()`);

const SOCKETS = [
  "connect 127.0.0.1 80",
  "connect 127.1.2.3 8000",
  "connect ::1 8080",
  "connect ::ffff:127.1.0.1 443",
  "listen 127.0.0.1 80",
  "listen 0.0.0.0 8001",
  "listen :: 8080",
];

const RULES = [
  [{}, [0, 1, 2, 3, 4, 5, 6]],
  [{ ONLY: "connect" }, [0, 1, 2, 3]],
  [{ ONLY: "listen:80" }, [4]],
  [{ ONLY: "80 :443" }, [0, 3, 4]],
  [{ ONLY: "8000-8079" }, [1, 5]],
  [{ ONLY: "127.1.0.0/16" }, [1, 3]],
  [{ ONLY: "127.0.0.0/15:1-1000" }, [0, 3, 4]],
  [{ ONLY: "0.0.0.0/0" }, [0, 1, 3, 4, 5]],
  [{ ONLY: "::1" }, [2]],
  [{ ONLY: "::/0" }, [2, 6]],
  [{ ONLY: "[::]/127:8080" }, [2, 6]],
  [{ ONLY: "connect:[::1]:8080" }, [2]],
  [{ EXCEPT: "listen connect:127.0.0.1" }, [1, 2, 3]],
  [{ ONLY: "*:1-8000", EXCEPT: "connect:80" }, [1, 3, 4]],
];

test(
  "rules select by direction, address and port, and other sockets need no server",
  needsPython(),
  async (t) => {
    const netns = await namespace(t);
    for (const [rules, chosen] of RULES) {
      const settings = { QUICIFY_HOOK_ONLY: rules.ONLY ?? "", QUICIFY_HOOK_EXCEPT: rules.EXCEPT ?? "" };
      const { stdout } = await netns.run([...SELECTED, ...SOCKETS], hookedBy(settings));
      assert.deepEqual(
        stdout.trim().split("\n"),
        chosen.map((index) => SOCKETS[index]),
        JSON.stringify(rules),
      );
    }
  },
);

test("a bad setting stops the program and names the flag", async (t) => {
  const faults = [
    ["ONLY", "example.org:80", /--only example.org:80: .*numeric address/],
    ["ONLY", "10.0.0.0/33", /at most \/32/],
    ["ONLY", "[::1:80", /both brackets/],
    ["EXCEPT", "90-80", /--except 90-80: a range/],
    ["EXCEPT", "10.0.0.1:65536", /up to 65535/],
    ["EXCEPT", "10.0.0.1:", /up to 65535/],
    ["ONLY", "\x1b[2J", /--only \?\[2J/],
    ["ONLY", "1 ".repeat(257), /at most 256/],
    ["KINDS", "2,1", /-q 2,1: expected three numbers/],
    ["KINDS", "1,1,0", /the domain must be/],
    ["KINDS", "2,2,0", /the type must be/],
    ["QUIC_PORTS", "53", /--quic-port 53: expected TCP_PORT=UDP_PORT/],
    ["ALPN", "a".repeat(256), /--alpn is too long/],
  ];
  for (const [name, value, message] of faults) {
    const result = await run(t, withErrorsPiped({ [`QUICIFY_HOOK_${name}`]: value }, "echo", "ran"), {
      check: false,
    });
    assert.deepEqual([result.status, result.stdout], [125, ""], value);
    assert.match(result.stderr, message);
  }
});

const PIECES = [
  "connect",
  "listen",
  ":",
  "::",
  "[",
  "]",
  "/",
  "-",
  "*",
  ",",
  "=",
  " ",
  "1",
  "80",
  "99999999999",
  "10.0.0.1",
];

property(
  "any text as a setting is taken or refused, and never crashes",
  [fc.constantFrom("ONLY", "KINDS", "QUIC_PORTS"), fc.array(fc.constantFrom(...PIECES), { maxLength: 9 })],
  (name, pieces) => {
    const [shell, ...words] = withErrorsPiped({ [`QUICIFY_HOOK_${name}`]: pieces.join("") }, "/bin/true");
    const { status, stderr } = spawnSync(shell, words);
    assert.match(`${status} ${stderr}`, /^(0 |125 quicify: -.+\n)$/);
  },
  { runs: 80 },
);

test("-q bridges only the sockets that it lists, beside ordinary TCP", needsPython(), async (t) => {
  const machine = await bridge(t);
  const exchange = (protocol) => `
    server, client = (socket.socket(AF_INET, socket.SOCK_STREAM | socket.SOCK_CLOEXEC, ${protocol}) for _ in range(2))
    refused = outcome(client.connect, (LOOPBACK, 1))
    server.bind((LOOPBACK, 0)), server.listen(), client.connect(server.getsockname()), client.send(b"x")
    accepted = server.accept()[0]
    print(refused, accepted.recv(1), *(s.getsockopt(SOL_SOCKET, socket.SO_PROTOCOL) for s in (server, client, accepted)))`;
  const flags = ["-q", "2,1,123456"];
  assert.equal(await printed(machine, exchange(123456), flags), "ECONNREFUSED b'x' 123456 123456 123456");
  machine.netns.assertNoTcp();
  assert.equal(await printed(machine, exchange(0), flags), "ECONNREFUSED b'x' 6 6 6");
  assert.ok(machine.netns.tcpSegments() > 0);
  assert.equal(await printed(machine, "print(outcome(socket.socket, AF_INET, 1, 123457))", flags), "EINVAL");
});

test(
  "without a server the failure is ENETDOWN, explained only on a terminal",
  needsPython("script"),
  async (t) => {
    const netns = await namespace(t);
    const program = python("print(outcome(tcp().connect, (LOOPBACK, 80)), outcome(serving))");
    const piped = await netns.run(program, hookedBy());
    assert.deepEqual([piped.stdout, piped.stderr], ["ENETDOWN ENETDOWN\n", ""]);
    const { env } = hookedBy({ SOURCE: program[2], SHELL: "/bin/sh" });
    const terminal = await netns.run(["script", "-qc", `${program[0]} -Bc "$SOURCE"`, "/dev/null"], { env });
    assert.match(terminal.stdout, /quicify: connect: no server answers at \/nonexistent\. Start one/);
    netns.assertNoTcp();
  },
);

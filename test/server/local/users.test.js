// What other users can get from the control socket with requests that no hook would send.
import assert from "node:assert/strict";
import fs from "node:fs";
import net from "node:net";
import { buffer } from "node:stream/consumers";
import { describe, test } from "node:test";
import { RequestType, readReply, writeRequest } from "#server/local/protocol";
import { asUser, bridge, needsPython, printed, python } from "../../hook/support.js";
import { atEnd, ROOT, until } from "../../support/processes.js";

const [GUEST, OTHER] = [65534, 65533];

const RAW = `
import errno, struct
kept = []

def ask(kind, body, fds=(), secret=b""):
    control = socket.socket(socket.AF_UNIX)
    control.connect(SOCKET)
    socket.send_fds(control, [struct.pack("<IHHIi32s", 0x79666371, 1, kind, len(body), 0, secret) + body], fds)
    code = struct.unpack_from("<H", control.recv(4096), 6)[0]
    return errno.errorcode.get(code, "ok")

def bound(kind, port):
    one = socket.socket(type=kind)
    one.bind(("127.0.0.1", port))
    kept.append(one)
    return one.fileno()

def listener(ident, port, udp_port=None, has_udp=True, flags=0, owner=0, secret=b"", alpn=b""):
    setup = bytearray(608)
    setup[0], setup[18:24], setup[64], setup[65] = ident, bytes([255, 255, 127, 0, 0, 1]), 3, 2
    setup[96:96 + len(alpn)] = alpn
    for layout, at, value in ("<H", 28, port), ("<I", 72, flags), ("<I", 84, owner), ("<H", 88, udp_port or port):
        struct.pack_into(layout, setup, at, value)
    kept.extend(socket.socketpair())
    fds = [kept[-1].fileno(), bound(socket.SOCK_STREAM, port)]
    return ask(2, setup, fds + ([bound(socket.SOCK_DGRAM, udp_port or port)] if has_udp else []), secret)

def set_backlog(ident):
    return ask(6, struct.pack("<QII", ident, 5, 0))
`;

async function shared(t) {
  const machine = await bridge(t, { flags: ["--allow-user", GUEST, "--allow-user", OTHER] });
  fs.chmodSync(machine.home, 0o755);
  const command = (user, source) => [
    ...asUser(user),
    ...python(`SOCKET = ${JSON.stringify(machine.socket)}\n${RAW}\n${source}`),
  ];
  return Object.assign(machine, {
    says: async (user, source) => (await machine.netns.run(command(user, source))).stdout.trim(),
    holds: (user, source) => machine.netns.start(command(user, `${source}; signal.pause()`)).waitFor(/ok\n/),
    pass: `b"${fs.readFileSync(`${machine.socket}.lease`, "latin1").slice(0, 32)}"`,
  });
}

describe("other users", { concurrency: true, ...needsPython("setpriv") }, () => {
  test("a guest alters only its own sockets, and cannot make one for another", async (t) => {
    const { says, holds } = await shared(t);
    await holds(undefined, "print(listener(1, 7001))");
    await holds(OTHER, "print(listener(2, 7002))");
    await holds(GUEST, `print(listener(3, 7003, flags=64, owner=${OTHER}))`);
    const each = "print(*map(set_backlog, (1, 2, 3)))";
    assert.equal(await says(GUEST, each), "ENOTCONN ENOTCONN ok");
    assert.equal(await says(OTHER, each), "ENOTCONN ok ENOTCONN");
    assert.equal(await says(undefined, each), "ok ok ok");
  });

  test("no port is bound for a guest, or for another user who has the pass", async (t) => {
    const { says, pass, netns } = await shared(t);
    for (const [user, secret] of [
      [GUEST, 'b""'],
      [12345, pass],
    ]) {
      const asks = `print(*(listener(n, 7000 + n, udp, False, secret=${secret}) for n, udp in ((1, 53), (2, 7002))))`;
      assert.equal(await says(user, asks), "EADDRINUSE EADDRINUSE");
    }
    assert.equal(netns.hasPort(53), false);
  });

  test("no user joins another's port, whichever of them uses protocol 261", async (t) => {
    const machine = await shared(t);
    const { says, holds, pass, netns, socket } = machine;
    const api = (port) => `s = socket.socket(2, 2, 261); s.bind(("127.0.0.1", ${port})); s.listen(5)`;
    await machine
      .start(python(`${api(443)}; a = s; ${api(8443)}; print("ok"); signal.pause()`))
      .waitFor(/ok/);
    await holds(undefined, "print(listener(1, 8444))");
    assert.equal(await says(GUEST, 'print(listener(2, 8443, None, False, alpn=b"h3"))'), "EADDRINUSE");
    assert.equal(await says(12345, `print(listener(3, 7000, 443, False, secret=${pass}))`), "EADDRINUSE");
    const hook = ["env", `LD_PRELOAD=${ROOT}build/libquicify.so`, `QUICIFY_HOOK_SOCKET=${socket}`];
    const joins = `def join(): ${api(8444)}\nprint(outcome(join))`;
    assert.equal((await netns.run([...asUser(GUEST), ...hook, ...python(joins)])).stdout, "EADDRINUSE\n");
    assert.equal(await printed(machine, joins), "None");
    // With the pass a user is in our account, but has no more right to our ports.
    const withPass = [...asUser(12345), ...hook, `QUICIFY_HOOK_PASS=${pass.slice(2, -1)}`];
    assert.equal((await netns.run([...withPass, ...python(joins)])).stdout, "EADDRINUSE\n");
  });

  test("a socket that lingers holds up no one, however a stranger passes it", async (t) => {
    const { server, socket, holds, says } = await shared(t);
    fs.chmodSync(socket, 0o666);
    // While it is stopped, so that the server is the last to hold each of them.
    process.kill(server.pid, "SIGSTOP");
    const passes = `
sink = socket.create_server(("127.0.0.1", 0))
def lingering():
    one = socket.create_connection(sink.getsockname())
    one.setblocking(False)
    while outcome(lambda: one.send(bytes(65536))) != "EAGAIN": pass
    one.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 3600))
    return one.detach()
def give(to, *fds):
    socket.send_fds(to, [b"q"], fds)
    for fd in fds: os.close(fd)
def control():
    kept.append(socket.socket(socket.AF_UNIX)); kept[-1].connect(SOCKET)
    return kept[-1]
give(control(), lingering())
give(control(), *(os.dup(0) for _ in range(8)), lingering())
unread = control(); give(unread, os.dup(0)); give(unread, lingering())
outer, inner = socket.socketpair(); give(outer, lingering()); give(control(), inner.detach())
print("ok")`;
    await holds(12345, passes).finally(() => process.kill(server.pid, "SIGCONT"));
    assert.equal(await says(GUEST, "socket.setdefaulttimeout(20); print(listener(1, 7001))"), "ok");
  });

  test("strangers' unfinished requests hold few descriptors, and displace no one else's", async (t) => {
    const { server, socket, holds } = await shared(t);
    fs.chmodSync(socket, 0o666);
    const held = () => fs.readdirSync(`/proc/${server.pid}/fd`).length;
    const patient = net.connect(socket);
    atEnd(t, () => patient.destroy());
    const request = writeRequest(RequestType.Command, Buffer.from("{}"));
    patient.write(request.subarray(0, 10));
    const crowd = (count, first) => `
for _ in range(${count}):
    kept.append(socket.socket(socket.AF_UNIX)); kept[-1].connect(SOCKET); ${first}
ask(9, b"{}"); print("ok")`;
    await holds(12345, crowd(0, "pass"));
    const before = held();
    await holds(12345, crowd(20, 'socket.send_fds(kept[-1], [b"q"], [0, 0, 0])'));
    await until(() => held() <= before, "no descriptor to be kept");
    await holds(12345, crowd(600, "pass"));
    await until(() => held() <= before + 32, "one stranger's share");
    for (const user of [12346, 12347]) await holds(user, crowd(100, "pass"));
    await until(() => held() <= before + 64, "all strangers' share");
    await holds(GUEST, crowd(900, "pass"));
    await until(() => held() <= before + 64 + 256, "a guest's share");
    patient.write(request.subarray(10));
    assert.equal(readReply(await buffer(patient)).errno, 0);
  });
});

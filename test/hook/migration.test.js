// Moving to QUIC a step at a time: --also-tcp, --fallback tcp and --quic-port.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { bridge, needsPython, printed, python } from "./support.js";

const ECHO = python(`
  server = serving(REUSE_ADDRESS, (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1), at=(LOOPBACK, 7000))
  print("listening")
  while True:
      accepted, peer = server.accept()
      with accepted:
          print(peer == accepted.getpeername(), accepted.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY))
          while data := accepted.recv(1 << 16):
              if data == b"reset":
                  accepted.setsockopt(*NO_LINGER)
                  break
              accepted.sendall(data)`);

const CLIENT = `
  client, data = socket.create_connection((LOOPBACK, 7000), PATIENCE), os.urandom(3 << 20)
  in_thread(lambda: (client.sendall(data), client.shutdown(socket.SHUT_WR)))
  print(read_all(client) == data)`;

describe("gradual migration", { concurrency: true, ...needsPython() }, () => {
  test("a listener refuses TCP clients, unless it has --also-tcp", async (t) => {
    const machine = await bridge(t);
    const quicOnly = machine.start(ECHO);
    await quicOnly.waitFor(/listening/);
    const refused = await machine.netns.run(python("print(outcome(tcp().connect, (LOOPBACK, 7000)))"));
    assert.equal(refused.stdout, "ECONNREFUSED\n");
    await quicOnly.stop();

    const both = machine.start(ECHO, { flags: ["--also-tcp"] });
    await both.waitFor(/listening/);
    const before = machine.netns.tcpSegments();
    assert.equal(await printed(machine, CLIENT), "True");
    assert.equal(machine.netns.tcpSegments(), before);
    assert.equal((await machine.netns.run(python(CLIENT))).stdout, "True\n");
    assert.equal(both.stdout, "listening\nTrue 1\nTrue 1\n");
  });

  test("--fallback tcp reaches a program that has no hook, and nothing else does", async (t) => {
    const machine = await bridge(t);
    const flags = ["--fallback", "tcp"];
    await machine.netns.start(ECHO).waitFor(/listening/);
    assert.equal(await printed(machine, "print(outcome(tcp().connect, (LOOPBACK, 7000)))"), "ECONNREFUSED");
    machine.netns.assertNoTcp();

    assert.equal(await printed(machine, CLIENT, flags), "True");
    const endings = `
      client = tcp()
      print(outcome(client.connect, (LOOPBACK, 7001)), os.get_blocking(client.fileno()))
      client.connect((LOOPBACK, 7000)), client.send(b"one")
      print(client.recv(3), client.send(b"reset"), outcome(client.recv, 1))`;
    assert.equal(await printed(machine, endings, flags), "ECONNREFUSED True\nb'one' 5 ECONNRESET");
  });

  test(
    "a socket still blocks after a fallback that was quicker than its connect",
    needsPython("strace"),
    async (t) => {
      const machine = await bridge(t);
      await machine.netns.start(ECHO).waitFor(/listening/);
      const slowed = "strace -o /dev/null -e trace=sendmsg -e inject=sendmsg:delay_exit=300000".split(" ");
      const source = "print(os.get_blocking(socket.create_connection((LOOPBACK, 7000)).detach()))";
      const flags = ["--hook", "preload", "--fallback", "tcp"];
      assert.equal((await machine.run([...slowed, ...python(source)], { flags })).stdout, "True\n");
    },
  );

  test("a fallback carries a close, a reset and a large last write", async (t) => {
    const machine = await bridge(t);
    const sink = machine.netns.start(
      python(`
      server = serving(at=(LOOPBACK, 7000))
      print("listening")
      for _ in range(2):
          accepted = server.accept()[0]
          time.sleep(GLANCE)
          print(outcome(lambda: len(read_all(accepted))))`),
    );
    await sink.waitFor(/listening/);
    const source = `
      with socket.create_connection((LOOPBACK, 7000)) as client:
          client.sendall(bytes(8 << 20))
      reset(socket.create_connection((LOOPBACK, 7000)))`;
    await printed(machine, source, ["--fallback", "tcp"]);
    assert.equal((await sink.exited).stdout, `listening\n${8 << 20}\nECONNRESET\n`);
  });

  test("a program that uses UDP on its TCP port moves the QUIC port", async (t) => {
    const machine = await bridge(t);
    const source = `
      udp = socket.socket(AF_INET, socket.SOCK_DGRAM)
      udp.bind((LOOPBACK, 53))
      server = outcome(lambda: serving(at=(LOOPBACK, 53)))
      if isinstance(server, str):
          sys.exit(print(server))
      client, accepted = client_of(server), server.accept()[0]
      print(client.getpeername()[1], accepted.getsockname()[1], client.send(b"x"), accepted.recv(1), ready(udp, POLLIN, 0))`;
    assert.equal(await printed(machine, source), "EADDRINUSE");
    await machine.server.waitFor(/UDP port 127.0.0.1:53 is in use.*--quic-port 53=PORT/);
    assert.equal(await printed(machine, source, ["--quic-port", "53=8853"]), "53 53 1 b'x'");
    machine.netns.assertNoTcp();
  });

  test("a port that the kernel chooses is free for UDP too", async (t) => {
    const machine = await bridge(t);
    await machine.netns.sh("echo 40000 40019 > /proc/sys/net/ipv4/ip_local_port_range");
    const source = `
      for port in range(40000, 40016):
          kept.append(socket.socket(AF_INET, socket.SOCK_DGRAM)), kept[-1].bind(("0.0.0.0", port))
      unbound = tcp()
      unbound.listen()
      print(sorted(server.getsockname()[1] for server in [unbound, *(serving() for _ in range(3))]))`;
    assert.equal(await printed(machine, source), "[40016, 40017, 40018, 40019]");
  });

  test("a socket that was inherited listening takes both kinds of client", async (t) => {
    const machine = await bridge(t);
    const inner = python(`
      server = socket.socket(fileno=9)
      server.listen()
      print("listening")
      for _ in range(2):
          server.accept()[0].send(b"hello")`);
    const activate = python(`
      os.dup2((server := serving(at=(LOOPBACK, 7000))).fileno(), 9)
      os.execvp(sys.argv[1], sys.argv[1:])`);
    await machine.netns
      .start([...activate, ...machine.hooked(inner)], { env: { QUICIFY_HOME: machine.home } })
      .waitFor(/listening/);
    const greeting = "print(read_all(socket.create_connection((LOOPBACK, 7000))))";
    assert.equal(await printed(machine, greeting), "b'hello'");
    machine.netns.assertNoTcp();
    assert.equal((await machine.netns.run(python(greeting))).stdout, "b'hello'\n");
  });
});

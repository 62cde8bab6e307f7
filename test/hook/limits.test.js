// The bridge's own modes and limits, where the kernel has no answer to compare with.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { bridge, needsPython, printed } from "./support.js";

describe("modes and limits", { concurrency: true, ...needsPython() }, () => {
  test("plain mode carries a half-close and a reset, and the server may speak first", async (t) => {
    const machine = await bridge(t);
    const source = `
      client, accepted = connection()
      accepted.send(b"220"), print(client.recv(3)), client.sendall(bytes(1 << 16)), client.shutdown(socket.SHUT_WR)
      print(len(read_all(accepted)), accepted.send(b"bye"), accepted.close(), read_all(client))
      client, accepted = connection()
      client.send(b"!", socket.MSG_OOB), reset(client)
      print(accepted.recv(1), outcome(accepted.recv, 1))`;
    const seen = await printed(machine, source, ["--alpn", "test"]);
    assert.equal(seen, "b'220'\n65536 3 None b'bye'\nb'!' ECONNRESET");
    machine.netns.assertNoTcp();
  });

  test("--fast-open connects before the answer, and a late refusal reaches the read", async (t) => {
    const machine = await bridge(t);
    const source = `
      server = serving(backlog=0)
      first, early = client_of(server), client_of(server)
      print(early.send(b"x"), server.accept()[0].close(), (accepted := server.accept()[0]).recv(1))
      address, doomed = server.getsockname(), tcp()
      server.close(), doomed.connect(address)
      print(outcome(doomed.recv, 1))`;
    assert.equal(await printed(machine, source, ["--fast-open"]), "1 None b'x'\nECONNREFUSED");
  });

  test("a small SO_SNDBUF holds when a prompt connect turns slow", async (t) => {
    const machine = await bridge(t);
    const source = `
      import connecting, re, subprocess
      def pair_buffer(prepare):
          server, client = full_listener(), tcp((SOL_SOCKET, socket.SO_SNDBUF, 8192), timeout(socket.SO_SNDTIMEO, 0.02))
          prepare(), c_outcome("connect", client.fileno(), packed(server.getsockname()), 16)
          listing = subprocess.check_output(["ss", "-xmHO"], text=True)
          return re.search(rf" {os.fstat(client.fileno()).st_ino} +\\* .*,tb(\\d+)", listing)[1]
      print(pair_buffer(lambda: None), pair_buffer(connecting.hurry))`;
    const [usual, prompt] = (await printed(machine, source)).split(" ");
    assert.equal(prompt, usual);
  });

  test("a server that runs out of descriptors fails new connections only, and recovers", async (t) => {
    const machine = await bridge(t);
    const source = `
      import resource
      pid, server = ${machine.server.pid}, serving()
      client, accepted = client_of(server), server.accept()[0]
      def attempt():
          kept.append(tcp())
          return outcome(kept[-1].connect, server.getsockname())
      limit, failures = resource.prlimit(pid, resource.RLIMIT_NOFILE), set()
      used = {int(name) for name in os.listdir(f"/proc/{pid}/fd")}
      free = [fd for fd in range(999) if fd not in used]
      for spare in 1, 2, 3, 4:
          resource.prlimit(pid, resource.RLIMIT_NOFILE, (free[spare], limit[1]))
          failures.add(attempt())
      resource.prlimit(pid, resource.RLIMIT_NOFILE, (free[0], limit[1]))
      waiting = in_thread(attempt)
      print('ENOBUFS' in failures, failures - {'ENOBUFS', 'ECONNREFUSED', None}, client.send(b"x"), accepted.recv(1))
      resource.prlimit(pid, resource.RLIMIT_NOFILE, limit)
      print(waiting() in (None, "ENOBUFS", "ECONNREFUSED"), attempt())`;
    assert.equal(await printed(machine, source), "True set() 1 b'x'\nTrue None");
    await machine.server.waitFor(/the server has none free/);
  });
});

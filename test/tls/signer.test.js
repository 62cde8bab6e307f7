import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import path from "node:path";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Level } from "#src/tls/handshake";
import { agentCredentials, agentKeys, credentialsFromPem, readCertificate } from "#src/tls/index";
import { MAX_PENDING_SIGNATURES } from "#src/tls/machine";
import { limitSigner } from "#src/tls/signer";
import { selfSigned, writeIdentity } from "../support/certificates.js";
import { needs } from "../support/needs.js";
import { atEnd, run, start, tempFolder } from "../support/processes.js";
import { assertConnected, assertRefused, exchange } from "./exchange.js";

const identity = selfSigned();

/** A signer whose requests wait in `requests` until the test answers them. */
function heldSigner() {
  const { schemes, sign } = identity.credentials.signer;
  const requests = [];
  const signer = {
    schemes,
    sign: (scheme, content, abandoned) =>
      new Promise((resolve, fail) => {
        requests.push({ abandoned, fail, answer: () => resolve(sign(scheme, content)) });
      }),
  };
  const credentials = { chain: identity.chain, signer };
  const connect = () => exchange({ client: { verify: identity.pin }, server: { credentials } });
  return { signer, requests, connect };
}

async function mutualExchange(credentials, verify) {
  const clientAuth = { required: true, verify };
  const result = exchange({ client: { credentials, verify }, server: { credentials, clientAuth } });
  assert.equal(result.client.complete, false);
  await result.settled;
  return result;
}

test("by default both sides sign on the thread pool, and go on by themselves", async () => {
  const credentials = credentialsFromPem(identity.cert, identity.key);
  const runs = await Promise.all(Array.from({ length: 10 }, () => mutualExchange(credentials, identity.pin)));
  for (const result of runs) assertConnected(result);
});

test("a signature that is slow, fails or is abandoned concerns its own handshake only", async () => {
  const { requests, connect } = heldSigner();
  const [slow, failing, abandoned, prompt] = [connect(), connect(), connect(), connect()];
  requests[1].fail(new Error("the token was pulled out"));
  abandoned.server.handshake.abandon();
  const sentBefore = abandoned.server.sent.length;
  requests[2].answer();
  requests[3].answer();
  await prompt.settled;
  assertConnected(prompt);
  assertRefused(failing.server, "InternalError", /the signer failed: the token was pulled out/);
  assert.deepEqual(
    requests.map((request) => request.abandoned.aborted),
    [false, false, true, false],
  );
  assert.equal(abandoned.server.sent.length, sentBefore);
  requests[0].answer();
  await slow.settled;
  assertConnected(slow);
});

test("a message that arrives while we sign is refused", () => {
  const { server } = heldSigner().connect();
  server.receive(Level.Handshake, Buffer.from([20, 0, 0, 0]));
  assertRefused(server, "UnexpectedMessage");
});

test("pending signatures are bounded, and an abandoned one makes room", () => {
  const { requests, connect } = heldSigner();
  const waiting = Array.from({ length: MAX_PENDING_SIGNATURES }, connect);
  assertRefused(connect().server, "InternalError", /pending/);
  assert.equal(requests.length, MAX_PENDING_SIGNATURES);
  waiting[0].server.handshake.abandon();
  assert.equal(connect().server.error, undefined);
});

test("a limited signer never starts what was abandoned in its queue", async () => {
  const { signer, requests } = heldSigner();
  const limited = limitSigner(signer, 1);
  const aborts = [0, 1, 2].map(() => new AbortController());
  const outcomes = Promise.allSettled(
    aborts.map(({ signal }) => limited.sign("ed25519", Buffer.alloc(1), signal)),
  );
  assert.equal(requests.length, 1);
  aborts[1].abort();
  requests[0].fail(new Error("no"));
  await nextTurn();
  assert.equal(requests[1].abandoned, aborts[2].signal);
  requests[1].answer();
  assert.deepEqual(
    (await outcomes).map(({ status }) => status),
    ["rejected", "rejected", "fulfilled"],
  );
});

test("a real ssh-agent signs, and its refusals are named", needs("ssh-agent", "ssh-add"), async (t) => {
  const socket = path.join(tempFolder(t), "agent");
  const agent = start(t, ["ssh-agent", "-D", "-a", socket]);
  await agent.waitFor(/Agent pid/);
  const add = (...args) => run(t, ["ssh-add", ...args], { env: { SSH_AUTH_SOCK: socket } });

  const rsa = selfSigned({ type: "rsa" });
  await add(writeIdentity(t, rsa).keyFile);
  await assert.rejects(agentCredentials(rsa.chain, socket), /only with an Ed25519 or ECDSA key/);
  await assert.rejects(agentCredentials(identity.chain, socket), /lacks the certificate's key/);

  let last;
  for (const type of ["p256", "p384", "p521"]) {
    const held = selfSigned({ type });
    await add(writeIdentity(t, held).keyFile);
    last = [await agentCredentials(held.chain, socket), held.pin];
    assertConnected(await mutualExchange(...last));
  }

  // ssh-add reads an Ed25519 key only in OpenSSH's own format, so this one starts from ssh-keygen.
  const file = path.join(tempFolder(t), "key");
  await run(t, ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", file]);
  await add(file);
  const { publicKey } = (await agentKeys(socket)).at(-1);
  const edwards = selfSigned().issue({ publicKey });
  assert.ok(readCertificate(edwards.chain).publicKey.equals(publicKey));
  assertConnected(await mutualExchange(await agentCredentials(edwards.chain, socket), edwards.pin));

  await add("-D");
  assertRefused((await mutualExchange(...last)).server, "InternalError", /ssh-agent at .* refused/);
  await agent.stop();
  assertRefused((await mutualExchange(...last)).server, "InternalError", /ssh-agent at .* failed/);
});

test("an agent that answers nonsense gets a clear error", async (t) => {
  const socket = path.join(tempFolder(t), "agent");
  let answer;
  const server = net.createServer((connection) => connection.once("data", () => connection.end(answer)));
  await once(server.listen(socket), "listening");
  atEnd(t, () => server.close());
  for (const [hex, message] of [
    ["0000", /hung up/],
    ["ffffffff0c", /too long/],
    ["000000050cffffffff", /cut short/],
  ]) {
    answer = Buffer.from(hex, "hex");
    await assert.rejects(agentKeys(socket), message);
  }
});

// Ends worker threads that hold a server and a client, in each way, and prints how many descriptors each left.
import { once } from "node:events";
import fs from "node:fs";
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";
import { selfSigned } from "../support/certificates.js";

const openCount = () => fs.readdirSync("/proc/self/fd").length;

if (isMainThread) {
  const left = {};
  // The first worker makes Node open what it keeps.
  for (const ending of ["close", "close", "terminate", "exit", "throw"]) {
    const before = openCount();
    const worker = new Worker(new URL(import.meta.url), { workerData: ending });
    const ended = new Promise((resolve) => worker.on("exit", resolve));
    await once(worker, "message");
    worker.on("error", () => {});
    if (ending === "terminate") worker.terminate();
    else worker.postMessage("end");
    await ended;
    left[ending] = openCount() - before;
  }
  console.log(JSON.stringify(left));
} else {
  const { connect, listen } = await import("quicify");
  const { credentials, pin } = selfSigned();
  const server = await listen({ host: "127.0.0.1", port: 0, alpn: ["test"], credentials });
  const session = await connect({ ...server.address, alpn: ["test"], verify: pin });
  parentPort.postMessage("ready");
  await once(parentPort, "message");
  if (workerData === "exit") process.exit();
  if (workerData === "throw") throw new Error("the worker fails");
  await session.close();
  server.close();
}

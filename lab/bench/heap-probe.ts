// Loaded into a server with --expose-gc and --import. On SIGUSR2 it prints how much the server really holds.
process.on("SIGUSR2", () => {
  // The second collection frees what the first one's finalizers let go.
  globalThis.gc?.();
  globalThis.gc?.();
  const { heapUsed, external } = process.memoryUsage();
  console.log(JSON.stringify({ liveBytes: heapUsed + external }));
});

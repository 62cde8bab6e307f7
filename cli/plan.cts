// The launcher's way into the CLI. `require` loads ES modules without a trip to the thread pool for each file,
// which saves about a third of what `quicify run` adds to Node's own start.
if ("require_module" in process.features && process.features.require_module) {
  require("./runtime.js");
  require("./commands/run.js");
  require("./main.js");
} else {
  void import("./main.js");
}

import type { CongestionName } from "../settings.js";
import { Bbr } from "./bbr.js";
import type { CongestionController, CongestionOptions } from "./controller.js";
import { Cubic } from "./cubic.js";
import { LossBased } from "./loss-based.js";
import { NewReno } from "./newreno.js";

export function createController(name: CongestionName, options: CongestionOptions): CongestionController {
  if (name === "bbr") return new Bbr(options);
  return new LossBased(options, name === "cubic" ? new Cubic(options.rtt) : new NewReno());
}

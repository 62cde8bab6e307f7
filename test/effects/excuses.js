// What has no test of its effect, and why. "Type.*" stands for all members of a type.
const INNER = "The package does not export this type. The server fills it in from its flags";

export const EXCUSES = {
  "CongestionOptions.*": "The engine hands these to its own controllers",
  "GatewayOptions.*": INNER,
  "TunnelOptions.*": INNER,
  "DialOptions.tunnel": "Only the server gives it, for run --fallback tunnel",
  "ServeOptions.tunnels": "Only the server gives it, for run --also-tunnel",
  "perf --gso": "qperf's scripts pass it. GSO is used wherever it works, as the flag's help says",
  "lab --attenuation": "It needs a model of the modem. Any value but 0 is named as not honoured",
};

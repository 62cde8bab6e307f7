import { formatAddress, type ServerTlsOptions } from "../../src/core.js";
import { type Listener, serverHandshake } from "../../src/stack.js";
import { Meter } from "./meter.js";
import { type Entrance, listenAt, type Reporting } from "./options.js";
import { announce, Report } from "./report.js";
import { Traffic } from "./traffic.js";

export function runServer(
  entrance: Entrance,
  tls: ServerTlsOptions,
  { output, interval }: Reporting,
): Listener {
  let count = 0;
  return listenAt(entrance, serverHandshake(tls), (connection) => {
    announce(output, `got new connection from ${formatAddress(connection.route.remote)}`);
    const report = new Report(output, "server", `connection ${count++} `);
    const traffic = new Traffic();
    const meter = new Meter(connection, traffic, interval, (period) => report.interval(period));
    let started = false;
    connection.handler = {
      onReady: () => report.established(connection),
      onStream(stream) {
        report.say(`stream ${stream.id} opened`);
        traffic.answer(stream);
        if (!started) meter.start();
        started = true;
      },
      onClose: (error) => report.finish(connection, meter.stop(), error),
    };
  });
}

import type { Connection } from "../../src/core.js";
import { LabError } from "../error.js";
import { Meter } from "./meter.js";
import { connectTo, type Reporting, type Target } from "./options.js";
import { Report } from "./report.js";
import { Traffic } from "./traffic.js";

const FIRST_BYTE_SECONDS = 30;

export interface Workload {
  /** Counted from the first byte. With 0, the measurement ends there. */
  readonly seconds: number;
  readonly streams: number;
  readonly upload: boolean;
  /** Ends the measurement early, with a report of what there is. */
  readonly interrupted: AbortSignal;
}

/** Rejects with the QuicError that cut the measurement short, if one does. */
export function runClient(
  target: Target,
  workload: Workload,
  { output, interval }: Reporting,
): Promise<void> {
  return new Promise((resolve, reject) => {
    const report = new Report(output, "client");
    let opened = 0;
    let flowing = false;
    let confirmed = false;
    let finished = false;

    const finish = (error?: Error): void => {
      if (finished) return;
      finished = true;
      clearTimeout(patience);
      report.finish(connection, meter.stop(), error);
      connection.close(0, "runtime_reached");
      if (error) reject(error);
      else resolve();
    };
    // The server's ticket comes with its confirmation, so a session file is kept up even by a short run.
    const finishIfOnlyTiming = (): void => {
      if (workload.seconds === 0 && flowing && confirmed) setImmediate(finish);
    };
    const traffic = new Traffic(() => {
      if (flowing) return;
      flowing = true;
      clearTimeout(patience);
      report.firstByte();
      if (workload.seconds > 0) meter.start(workload.seconds, finish);
      finishIfOnlyTiming();
    });
    const openStreams = (connection: Connection): void => {
      for (; opened < workload.streams; opened++) {
        const stream = connection.openStream();
        if (!stream) return;
        if (workload.upload) traffic.upload(stream);
        else traffic.download(stream);
      }
    };

    const connection = connectTo(target, {
      onEarlyData: openStreams,
      onStreamCredit: openStreams,
      onReady() {
        report.established(connection);
        openStreams(connection);
        if (opened < workload.streams) report.say(`the server allows only ${opened} streams for now`);
        if (!flowing) patience = setTimeout(finish, FIRST_BYTE_SECONDS * 1000, silence);
      },
      onConfirmed() {
        confirmed = true;
        finishIfOnlyTiming();
      },
      onClose: finish,
    });
    const meter = new Meter(connection, traffic, interval, (period) => report.interval(period));
    const silence = new LabError(`it sent no data in ${FIRST_BYTE_SECONDS} s, so it may be no perf server`);
    let patience: NodeJS.Timeout | undefined;
    workload.interrupted.addEventListener("abort", () => finish());
  });
}

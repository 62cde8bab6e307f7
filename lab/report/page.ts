// The lab's report: one HTML file that refers to nothing outside itself.
import type { Results, ScenarioResults } from "../experiment/results.js";
import { describePath, ROLES, type Scenario } from "../experiment/scenario.js";
import { describeMachine } from "../machine.js";
import { type Content, type Markup, markup } from "./markup.js";
import { barPlots, goodputPlots, windowPlots } from "./plots.js";
import { summaryTable } from "./summary.js";

const STYLE = markup`
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2328; background: #f6f8fa; max-width: 1300px; margin: auto; padding: 8px min(24px, 3vw) 48px; overflow-wrap: anywhere }
h2 { margin: 40px 0 4px; border-top: 1px solid #d0d7de; padding-top: 20px }
p { max-width: 60em; margin: 6px 0 }
.table { overflow-x: auto; margin: 16px 0 }
table { border-collapse: collapse; background: #fff; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: 5px 14px; border: 1px solid #e3e6ea; text-align: right }
th:first-child { text-align: left }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(480px, 100%), 1fr)); gap: 16px; margin: 16px 0 }
svg { width: 100%; min-width: 0; height: auto; border: 1px solid #e3e6ea; border-radius: 6px; box-sizing: border-box }
.warning { border-left: 4px solid #d4a72c; background: #fff8c5; padding: 4px 12px; white-space: pre-wrap }
`;

const warning = (text: string): Markup => markup`<p class="warning">${text}</p>\n`;

function table([headings, ...rows]: string[][]): Markup {
  const body = rows.map(
    ([name, ...cells]) =>
      markup`<tr><th scope="row">${name}</th>${cells.map((cell) => markup`<td>${cell}</td>`)}</tr>\n`,
  );
  const head = headings.map((heading) => markup`<th scope="col">${heading}</th>`);
  return markup`<div class="table"><table><tr>${head}</tr>\n${body}</table></div>\n`;
}

function conditionsOf(scenario: Scenario): string {
  const { queue, groundDelay, runs, seconds, pageObjects, initialWindow, streamWindow, seed } = scenario;
  const { udpBuffer, ackFrequency: acks, prime } = scenario;
  const conditions = [
    describePath(scenario),
    `A queue of ${Math.round(queue / 1024)} KiB, ${groundDelay} ms of ground delay each way, seed ${seed}`,
    initialWindow && `Initial windows: ${ROLES.map((role) => `${role} ${initialWindow[role]}`).join(", ")}`,
    streamWindow &&
      `Stream windows in bytes: ${ROLES.map((role) => `${role} ${streamWindow[role]}`).join(", ")}`,
    udpBuffer && `UDP buffers in bytes: ${ROLES.map((role) => `${role} ${udpBuffer[role]}`).join(", ")}`,
    acks && `ACKs within ${acks.maxDelay} ms, and ${acks.perWindow} a window after ${acks.after} packets`,
    prime && `${prime} s of pings before each run`,
    runs.goodput > 0 && `Downloads: ${runs.goodput} of ${seconds} s`,
    runs.page > 0 && `Page loads: ${runs.page} with ${pageObjects} objects`,
    runs.timing > 0 && `Timing runs: ${runs.timing}`,
  ];
  return `${conditions.filter(Boolean).join(". ")}.`;
}

function section(results: ScenarioResults, index: number): Content {
  const { scenario, contenders } = results;
  const plots = [[...goodputPlots(results), ...windowPlots(results)], barPlots(results)];
  return [
    markup`<h2 id="scenario-${index + 1}">${scenario.name}</h2>\n<p>${conditionsOf(scenario)}</p>\n`,
    scenario.ignored.map((text) => warning(`Not honoured: ${text}`)),
    contenders.map(({ name, errors }) => errors.map((error) => warning(`${name} failed in ${error}`))),
    table(summaryTable(contenders)),
    plots.map((row) => markup`<div class="plots">\n${row}</div>\n`),
  ];
}

export function reportPage({ date, machine, tag, complete, scenarios }: Results): string {
  const title = tag ? `quicify lab: ${tag}` : "quicify lab";
  const links = scenarios.map(
    ({ scenario }, index) => markup`<li><a href="#scenario-${index + 1}">${scenario.name}</a></li>`,
  );
  return markup`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>${title}</title>
<style>${STYLE}</style>
<h1>${title}</h1>
<p>${date.slice(0, 16).replace("T", " ")} UTC, on ${describeMachine(machine)}.</p>
<p>Every contender runs the same programs over the same link. TCP is unencrypted, while quicify's first connection
includes its TLS handshake. Chromium speaks HTTP/3 to quicify, and HTTP/1.1 with TLS over TCP. A split contender has a proxy at each end of the link, and its connection time is that to
the nearer one. Tables, bars and legends give medians, whiskers span the runs, and lines are means.</p>
${!complete && warning("The lab had not finished, so runs are missing.")}
${links.length > 1 && markup`<ol>${links}</ol>`}
${scenarios.map(section)}</html>
`.source;
}

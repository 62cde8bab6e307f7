import { rounded } from "../statistics.js";
import type { Figure, Row } from "./part.js";

export const TABLE_HEADINGS = ["Measure", "Median (least to most)", "Peer", "Ratio", "Target", "Result"];

const describe = ({ name, median, min, max }: Figure): string =>
  `${name} ${rounded(median)} (${rounded(min)} to ${rounded(max)})`;

export function tableCells({ measure, unit, subject, peer, ratio, target, met }: Row): string[] {
  const goal = target ? `${target.relation} ${target.bound}${target.absolute ? ` ${unit}` : "x"}` : "";
  const verdict = met === undefined ? "" : met ? "met" : "MISSED";
  return [`${measure}, ${unit}`, describe(subject), describe(peer), `${rounded(ratio)}x`, goal, verdict];
}

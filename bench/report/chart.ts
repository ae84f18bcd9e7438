import type { Result } from "../run.ts";
import { SCENARIOS, type ScenarioName } from "../scenarios.ts";
import { SYSTEMS, type SystemName } from "../systems/index.ts";
import type { Figures } from "../trials/trial.ts";
import { number, TRANSPORT_LABELS } from "./format.ts";

const CHARTED: ScenarioName[] = ["steady", "edges", "burst"];
const CHARTED_SYSTEMS: SystemName[] = ["relay", "nchan", "partyserver", "hono"];
const PANELS: { figure: keyof Figures; title: string; unit: string }[] = [
  { figure: "cpuMicrosPerEvent", title: "Server CPU per delivered event", unit: "µs" },
  { figure: "p99Ms", title: "Delay, 99th percentile", unit: "ms" },
];

// Middle tones keep their contrast on white and on near-black, so the chart needs no background.
const COLORS = { text: "#737d89", relay: "#e8710a", peer: "#8c96a3" };
const LINE = 20;
const MARGIN = 12;
const SYSTEM_X = 92;
const PANEL_X = 210;
const PANEL_WIDTH = 310;
const BAR_WIDTH = 220;

const text = (x: number, line: number, content: string, attributes = ""): string =>
  `<text x="${x}" y="${Math.round(line * LINE)}" ${attributes}>${content}</text>`;

const bold = 'font-weight="600"';
const panelX = (index: number): number => PANEL_X + index * PANEL_WIDTH;

/** Bars from zero, scaled within each scenario and panel. */
export function chart(results: Result[]): string {
  const shapes = PANELS.map(({ title }, index) => text(panelX(index), 1, title, bold));
  let line = 1;
  for (const scenario of CHARTED) {
    const rows = results.filter((result) => result.scenario === scenario && CHARTED_SYSTEMS.includes(result.system));
    if (rows.length === 0) continue;
    line += 1.6;
    shapes.push(text(MARGIN, line, SCENARIOS[scenario].title, bold));
    for (const [transports, group] of Map.groupBy(rows, (row) => row.transports)) {
      line += 0.25;
      shapes.push(text(MARGIN, line + 1, TRANSPORT_LABELS[transports]));
      for (const row of group) shapes.push(...bars(row, rows, ++line));
    }
  }
  line += 1.6;
  shapes.push(
    text(
      MARGIN,
      line,
      "Shorter is better; each group has its own scale. A hollow bar is a server that was stopped before it finished.",
    ),
  );
  const [width, height] = [panelX(PANELS.length), Math.ceil(line * LINE) + MARGIN];
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img"`,
    `font-family="system-ui, sans-serif" font-size="13" fill="${COLORS.text}">`,
    "<title>CPU per delivered event and delay, for the relay and its peers</title>",
    ...shapes,
    "</svg>\n",
  ].join("\n");
}

function bars({ system, figures, problem }: Result, rivals: Result[], line: number): string[] {
  const color = system === "relay" ? COLORS.relay : COLORS.peer;
  const emphasis = system === "relay" ? `${bold} fill="${color}"` : "";
  const paint = `stroke="${color}" fill="${problem ? "none" : color}"`;
  const panels = PANELS.map(({ figure, unit }, index) => {
    const value = figures[figure];
    const x = panelX(index);
    if (value === undefined) return text(x, line, "no figure");
    const longest = Math.max(...rivals.map((rival) => rival.figures[figure] ?? 0));
    const width = Math.max(1, Math.round((BAR_WIDTH * value) / longest));
    const bar = `<rect x="${x}" y="${Math.round(line * LINE) - 11}" width="${width}" height="12" rx="1" ${paint}/>`;
    return bar + text(x + width + 6, line, `${number(value)} ${unit}`, emphasis);
  });
  return [text(SYSTEM_X, line, SYSTEMS[system].label, emphasis), ...panels];
}

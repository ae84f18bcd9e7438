import type { Transports } from "../trials/trial.ts";

export const TRANSPORT_LABELS: Record<Transports, string> = { sse: "SSE", ws: "WebSocket", both: "half each" };

/** Three significant digits, or the whole number if that has more. */
export function number(value: number | undefined): string {
  if (value === undefined) return "–";
  return value.toLocaleString(
    "en-US",
    Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 },
  );
}

export function table(header: string[], rows: string[][]): string {
  const lines = [header, header.map((_, column) => (column ? "--:" : "---")), ...rows];
  return lines.map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

export const section = (title: string, ...paragraphs: (string | undefined)[]): string =>
  `${[`### ${title}`, ...paragraphs].filter(Boolean).join("\n\n")}\n`;

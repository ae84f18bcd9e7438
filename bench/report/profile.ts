import type { Profiler, Runtime } from "node:inspector";
import { number, table } from "./format.ts";

const ENTRIES = 15;

const hitsOf = (nodes: Profiler.ProfileNode[]): number => nodes.reduce((sum, { hitCount = 0 }) => sum + hitCount, 0);

/** The bundler names each file in a comment before its code. */
function describe({ functionName, lineNumber, url }: Runtime.CallFrame, script: string): string[] {
  const lines = url.endsWith("worker.js") ? script.split("\n", lineNumber) : [];
  const place = lines.findLast((text) => /^\/\/ \S+\.\w+$/.test(text))?.slice("// ".length);
  return [`\`${functionName || "(anonymous)"}\``, place ?? "runtime"];
}

/** Functions by their own time. The profiler sees the isolate only, and not the runtime's work on sockets. */
export function profileTable(label: string, { nodes }: Profiler.Profile, script: string): string {
  const total = hitsOf(nodes);
  const functions = Map.groupBy(nodes, ({ callFrame }) => `${callFrame.functionName}:${callFrame.lineNumber}`);
  const rows = [...functions.values()]
    .sort((a, b) => hitsOf(b) - hitsOf(a))
    .slice(0, ENTRIES)
    .map((calls) => [
      ...describe((calls[0] as Profiler.ProfileNode).callFrame, script),
      number(hitsOf(calls)),
      number((100 * hitsOf(calls)) / total),
    ]);
  return table([`profile: ${label}`, "in", "samples", "%"], rows);
}

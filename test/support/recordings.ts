// Streams from outside the repository, each with the values that it should give.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { gunzipSync } from "node:zlib";
import { isTerminal } from "../../src/events/kinds.ts";
import { ofKind, transcriptOf } from "./events.ts";

/** The streams that `expected.jsonl` lists in this folder. */
export function recordings(folder): { bytes: Buffer; expected: any }[] {
  if (!folder) return [];
  const lines = readFileSync(join(folder, "expected.jsonl"), "utf8").trim().split("\n");
  return lines.map((line) => {
    const expected = JSON.parse(line);
    const stored = readFileSync(join(folder, expected.file));
    return { bytes: expected.file.endsWith(".gz") ? gunzipSync(stored) : stored, expected };
  });
}

export const endsOf = (events) => events.filter(({ kind }) => isTerminal(kind) || kind === "run.requires_action");

function parsed(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

/** A built-in tool's input may be one of its `details`. */
const hasInput = (call, input) =>
  input === undefined ||
  input === null ||
  [parsed(call.arguments), ...Object.values(call.details ?? {})].some((value) =>
    isDeepStrictEqual(value, parsed(input)),
  );

/** A server's list of its tools and a compacted context are shown as calls, though no tool ran. */
const isCall = ({ type }) => !["mcp_list_tools", "compaction"].includes(type);

/** How the events differ from what is expected: a line for each field. */
export function differences({ events, warnings }, expected): string[] {
  if (expected.dialect === "unsupported") return warnings.length ? [] : ["no warning"];
  const found: string[] = [];
  const compare = (field, actual, wanted) => {
    if (wanted === undefined || isDeepStrictEqual(actual, wanted)) return;
    found.push(`${field}: ${JSON.stringify(actual)?.slice(0, 200)} is not ${JSON.stringify(wanted).slice(0, 200)}`);
  };
  const compareCalls = (field, actual, wanted) => {
    compare(`number of ${field}`, actual.length, wanted?.length);
    for (const [at, { name, arguments: input }] of (actual.length === wanted?.length ? wanted : []).entries()) {
      if (field === "toolCalls") compare("name", actual[at].name ?? actual[at].type, name);
      if (!hasInput(actual[at], input)) compare(`input of ${field}`, actual[at], input);
    }
  };
  const end = endsOf(events).at(-1);
  // A report describes the last run, and the corpus the text of all.
  const runs = transcriptOf(events);
  const parts = (expected.trigger ? runs.slice(-1) : runs).flatMap((run) => run.parts);
  const partsOf = (type) => parts.filter((part) => part.type === type);
  const joined = (type) =>
    partsOf(type)
      .map((part) => part.text)
      .join("");

  compare("outcome", end?.data.error?.code === "upstream_cut" ? "cut" : end?.data.status, expected.outcome);
  compare("errorMessage", end?.data.error?.message.slice(0, expected.errorMessage?.length), expected.errorMessage);
  compare("text", joined("text"), expected.text);
  compare("reasoning", joined("reasoning"), expected.reasoning);
  for (const [field, count] of Object.entries(expected.usage ?? {})) compare(field, end?.data.usage?.[field], count);
  for (const { id, text } of expected.abridged ? [] : partsOf("text")) {
    const deltas = ofKind(events, "message.delta").filter((event) => event.messageId === id);
    compare("deltas", deltas.map((event) => event.data.text ?? "").join(""), text);
  }
  const cited = partsOf("text").flatMap((part) => part.citations.map((citation) => citation.url));
  compare("missing citations", expected.citations?.filter((url) => !cited.includes(url)) ?? [], []);

  const calls = (runs.at(-1)?.parts ?? []).flatMap((part) => part.call ?? []);
  const asked = end?.data.action?.toolCalls ?? [];
  const isAsked = (call) => end?.data.action?.toolCalls.some(({ id }) => id === call.id);
  // Without a list of the server's calls, `toolCalls` has all.
  compareCalls("toolCalls", expected.serverCalls ? asked : calls, expected.toolCalls);
  // After a tool round, Azure repeats the functions that the client ran.
  const isRepeated = ({ type }) => expected.dialect === "azure-agents" && type === "function";
  const ran = calls.filter((call) => isCall(call) && !isAsked(call) && !isRepeated(call));
  if (expected.serverCalls) compareCalls("serverCalls", ran, expected.serverCalls);
  return found;
}

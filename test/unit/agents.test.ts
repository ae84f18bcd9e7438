// The recorded streams of agent servers and hosted agents, from the folder that AGENTS_DIR names.

import { validateUIMessages } from "ai";
import { describe, expect, it } from "vitest";
import { isTerminal } from "../../src/events/kinds.ts";
import { readAgUi, readUi } from "../support/chat-clients.ts";
import { callsOf, cutAtRandom, pipeline, textsOf, transcriptOf } from "../support/events.ts";
import { differences, endsOf, recordings } from "../support/recordings.ts";
import { logOf } from "../support/views.ts";

/** The values of these come from the server's final state, which lacks progress, failed tries and sub-agents. */
const JUDGED_BY_STATE = ["a2a", "langgraph"];

const streams = recordings(process.env.AGENTS_DIR).filter(({ expected }) => expected.dialect !== "unread");

const framesOf = (bytes) => String(bytes).split(/(?<=\r?\n\r?\n)/);

/** The ids that the relay makes up differ between two readings. */
const comparable = (events) => JSON.stringify(events).replace(/run_[0-9a-f-]{36}|call_[0-9a-z]{1,6}_\d+/g, "made up");

/** A relay that has read the stream which this one follows, and has restarted since. */
function relayBefore({ follows }) {
  if (!follows) return pipeline();
  const { bytes, expected } = streams.find(({ expected }) => expected.file === follows);
  const relay = relayBefore(expected).respond([bytes]).restarted();
  relay.normalizer.expectContinuation();
  return relay;
}

const read = (chunks, expected, dialect?) => relayBefore(expected).respond(chunks, dialect);

const count = (text, piece) => text.split(piece).length - 1;
const sentencesOf = (text) => text.match(/[^.?!]+[.?!]*/g)?.flatMap((sentence) => sentence.trim() || []) ?? [];
const shapeOf = ({ name, arguments: input, output }) => JSON.stringify([name, JSON.parse(input), output]);

function differencesFromState(relay, { text, toolCalls, serverCalls, ...expected }): string[] {
  const found = differences(relay, expected);
  const runs = transcriptOf(relay.events);
  if (runs.length !== 1) found.push(`${runs.length} runs`);
  const ownIds = new Set(
    relay.events.filter(({ subagent }) => !subagent).flatMap((one) => [one.stepId, one.messageId]),
  );
  const run = { parts: runs.at(-1)?.parts.filter(({ id }) => ownIds.has(id.replace(/\/\d+$/, ""))) ?? [] };
  const said = textsOf(run).join("\n");
  for (const sentence of sentencesOf(text)) {
    if (count(said, sentence) !== 1) found.push(`"${sentence}" stands ${count(said, sentence)} times`);
  }
  const compare = (field, actual, wanted) => {
    if (actual.join() !== wanted.join()) found.push(`${field}: ${actual} is not ${wanted}`);
  };
  compare("toolCalls", (runs.at(-1)?.action?.toolCalls ?? []).map(shapeOf), toolCalls.map(shapeOf));
  const ran = callsOf(run).filter(({ output }) => output !== undefined);
  compare("serverCalls", ran.map(shapeOf).sort(), serverCalls.map(shapeOf).sort());
  return found;
}

/** Where one recording holds a wait and its answer, the answered call is listed last, wherever the stream had it. */
function differencesOf(relay, expected): string[] {
  if (JUDGED_BY_STATE.includes(expected.dialect)) return differencesFromState(relay, expected);
  if (!/answered/i.test(expected.note ?? "")) return differences(relay, expected);
  const names = transcriptOf(relay.events).flatMap((run) => callsOf(run).map(({ name }) => name));
  const serverCalls = expected.serverCalls.toSorted(
    (one, other) => names.indexOf(one.name) - names.indexOf(other.name),
  );
  return differences(relay, { ...expected, serverCalls });
}

describe.skipIf(!streams.length)("streams from AGENTS_DIR", () => {
  it("reads every one as expected", () => {
    const wrong = streams
      .map(({ bytes, expected }) => [expected.file, ...differencesOf(read([bytes], expected), expected)])
      .filter((lines) => lines.length > 1);
    process.stdout.write(`Read right: ${streams.length - wrong.length} of ${streams.length} streams of agents\n`);
    expect(wrong).toEqual([]);
  });

  it("reads each the same by name as with auto, and warns of none", () => {
    for (const { bytes, expected } of streams) {
      const { events, warnings, normalizer } = read([bytes], expected);
      expect([normalizer.dialect, warnings], expected.file).toEqual([expected.dialect, []]);
      expect(comparable(read([bytes], expected, expected.dialect).events), expected.file).toBe(comparable(events));
    }
  });

  it("lets no prompt or signature through, also where no dialect is set", () => {
    for (const { bytes, expected } of streams) {
      const signatures = [...String(bytes).matchAll(/[sS]ignature": ?"([\w+/=]{16})/g)].map((match) => match[1]);
      const unread = pipeline().respond([bytes], null);
      const sent = JSON.stringify([read([bytes], expected).events, unread.events]);
      const leaked = ["SYSPROMPT", ...signatures].filter((secret) => sent.includes(secret));
      expect(leaked, expected.file).toEqual([]);
      expect(unread.warnings, expected.file).toContainEqual(expect.stringContaining(`"${expected.dialect}"`));
    }
  });

  it("gives the same events however the bytes are split", () => {
    for (const [seed, { bytes, expected }] of streams.entries()) {
      const split = read(cutAtRandom(bytes, seed + 1, seed % 2 ? 900 : 40), expected).events;
      expect(comparable(split) === comparable(read([bytes], expected).events), expected.file).toBe(true);
    }
  });

  it("gives exactly one ending or a wait, wherever the stream is cut", () => {
    for (const { bytes, expected } of streams) {
      const frames = framesOf(bytes);
      for (let cut = 1; cut <= frames.length; cut++) {
        const { events } = read(frames.slice(0, cut).join(""), expected);
        const ends = endsOf(events);
        const place = `${expected.file} after frame ${cut}`;
        expect(new Set(events.flatMap(({ runId }) => runId ?? [])).size, place).toBe(1);
        expect(ends.length, place).toBeGreaterThan(0);
        expect(
          ends.slice(0, -1).filter(({ kind }) => isTerminal(kind)),
          place,
        ).toEqual([]);
      }
    }
  });

  it("gives the same transcript if the relay restarts after any frame", () => {
    for (const { bytes, expected } of streams.filter(({ expected }) => JUDGED_BY_STATE.includes(expected.dialect))) {
      const frames = framesOf(bytes);
      const partsOf = ({ events }) => transcriptOf(events).map(({ status, parts }) => ({ status, parts }));
      const whole = partsOf(read([bytes], expected));
      for (let cut = 1; cut < frames.length; cut++) {
        const relay = relayBefore(expected);
        relay.normalizer.begin(expected.dialect);
        relay.feed(frames.slice(0, cut));
        if (relay.normalizer.hasFinished()) break;
        const restarted = relay.restarted().respond(frames.slice(cut), expected.dialect);
        expect(partsOf(restarted), `${expected.file} after frame ${cut}`).toEqual(whole);
      }
    }
  });

  it("gives output that the stock clients of the AI SDK and AG-UI accept", async () => {
    for (const { bytes, expected } of streams) {
      const { events } = read([bytes], expected);
      const log = logOf(events);
      const { id: run, status, error } = transcriptOf(events).at(-1);
      const { message, errors } = await readUi(log.stream("ui-message", { run, batch: 10_000 }));
      expect(errors, expected.file).toEqual(status === "failed" ? [error.message] : []);
      if (message.parts.length) await validateUIMessages({ messages: [message] });
      const agUi = await readAgUi(log.stream("ag-ui", { run, untilAction: true, batch: 10_000 }));
      expect(agUi.events.at(-1).type, expected.file).toBe(status === "failed" ? "RUN_ERROR" : "RUN_FINISHED");
      const shown = [message.parts.map(({ text }) => text ?? ""), agUi.messages.map(({ content }) => content ?? "")];
      for (const sentence of sentencesOf(expected.text)) {
        for (const texts of shown) expect(texts.join(""), expected.file).toContain(sentence);
      }
    }
  });
});

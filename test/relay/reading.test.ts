import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { reduceTranscript } from "../../src/events/transcript.ts";
import { readAgUi, readUi } from "../support/chat-clients.ts";
import { ofKind, textOf, transcriptOf } from "../support/events.ts";
import { azure, words } from "../support/frames.ts";
import { startRelay, TRANSPORTS, WITH_KEY } from "../support/relay.ts";
import { pipe } from "../support/upstream.ts";

let relay;
beforeAll(async () => {
  relay = await startRelay({ SUBSCRIBERS_PER_OBJECT: 2, RETAIN_EVENTS: 1000 });
});
afterAll(() => relay.stop());

const a = azure();
const afterTools = [
  a.toolStep("completed", [a.call("call_1", "weather", '{"city":"Oslo"}', "cold")]),
  ...a.openMessage,
  a.delta("Cold."),
  ...a.end("Cold."),
];

async function streamWith(...bodies) {
  const stream = relay.stream();
  for (const frames of bodies) await stream.ingest(frames.join(""));
  return stream;
}

const threeRuns = () =>
  streamWith(...[1, 2, 3].map((n) => azure(`run_${n}`, `thread_${n % 2}`).text([`Answer ${n}.`])));

describe("GET /transcript", () => {
  it("is empty for a stream that does not exist, and its cursor leads to the first event", async () => {
    const stream = relay.stream();
    const { body } = await stream.get("transcript");
    expect(body).toMatchObject({ runs: [], gap: false });
    await stream.ingest(a.text(["a"]).join(""));
    expect((await stream.get(`history?after=${body.cursor}`)).body.events[0].seq).toBe(1);
  });

  it("is continued exactly by the events after its cursor", async () => {
    const stream = await streamWith(a.waiting());
    const { runs, cursor } = (await stream.get("transcript")).body;
    await stream.ingest(afterTools.join(""));
    const { events } = (await stream.get(`history?after=${cursor}`)).body;
    expect(events.reduce(reduceTranscript, runs)).toEqual(transcriptOf(await stream.history()));
  });

  it.each([
    ["limit=2", ["run_2", "run_3"]],
    ["run=run_2", ["run_2"]],
    ["thread=thread_1", ["run_1", "run_3"]],
    ["format=ai-sdk&limit=1", ["run_3"]],
    ["format=ag-ui&run=run_1", ["msg_run_1"]],
  ])("takes %s", async (query, ids) => {
    const { runs, messages = runs } = (await (await threeRuns()).get(`transcript?${query}`)).body;
    expect(messages.map(({ id }) => id)).toEqual(ids);
  });

  it("stays whole when retention has dropped its first events", async () => {
    const stream = await streamWith(a.text(words(1200)), ...["b", "c"].map((id) => azure(id).text(["a"])));
    expect((await stream.status()).log.first).toBeGreaterThan(1);
    const { runs, gap } = (await stream.get("transcript")).body;
    expect([runs.length, runs[0].parts[0].text, gap]).toEqual([3, words(1200).join(""), false]);
    expect((await stream.get("transcript?limit=1")).body.gap).toBe(false);
  });

  it.each(["limit=0", "format=xml", "until=never"])("refuses %s, and names the field", async (query) => {
    const { status, body } = await relay.stream().get(`transcript?${query}`);
    expect([status, body.error.message]).toEqual([400, expect.stringContaining(`${query.split("=")[0]}:`)]);
  });
});

describe("GET /stream", () => {
  it("gives a reloaded useChat the whole run, though that ended after the transcript was read", async () => {
    const stream = await streamWith(azure("run_0").text(["a"]), a.waiting());
    const { cursor } = (await stream.get("transcript?format=ai-sdk")).body;
    await stream.ingest(afterTools.join(""));
    await stream.ingest(azure("run_2").text(["b"]).join(""));
    const { messages } = (await stream.get("transcript?format=ai-sdk")).body;
    for (const query of [`after=${cursor}`, "run=run_1"]) {
      expect((await readUi((await stream.get(`stream?${query}`)).text)).message).toEqual(messages[1]);
    }
  });

  it("continues in AG-UI from a cursor in mid-run, on Hub and Edge", async () => {
    const stream = await streamWith(a.waiting());
    const { messages, cursor } = (await stream.get("transcript?format=ag-ui")).body;
    const readers = await Promise.all([1, 2, 3].map(() => stream.ui(`format=ag-ui&after=${cursor}`)));
    await stream.ingest(afterTools.join(""));
    const whole = (await stream.get("transcript?format=ag-ui")).body.messages;
    expect(whole.map(({ role, content }) => [role, content])).toEqual([
      ["assistant", undefined],
      ["tool", "cold"],
      ["assistant", "Cold."],
    ]);
    for (const reader of readers) {
      await reader.untilClosed();
      expect((await readAgUi(reader.text, messages)).messages).toEqual(whole);
    }
  });

  it("does not wait for an unknown run while another is active", async () => {
    expect((await (await streamWith(a.waiting())).get("stream?run=other")).status).toBe(204);
  });

  it("answers 204 only if there is no run to send", async () => {
    const stream = await threeRuns();
    const { cursor } = (await stream.get("transcript")).body;
    const statusOf = async (query) => (await stream.get(`stream?${query}`)).status;
    for (const query of ["format=ag-ui", "format=events", `after=${cursor}`, "run=other"])
      expect(await statusOf(query), query).toBe(204);
    for (const query of ["after=run", "format=events&after=run", "format=events&run=run_1"])
      expect(await statusOf(query), query).toBe(200);
  });
});

it.each(["events", "ai-sdk", "ag-ui"])("keeps to a token's ceiling in the format %s", async (format) => {
  const stream = await streamWith(a.waiting(), afterTools);
  const token = await stream.token({ kinds: ["message.*"] });
  for (const route of ["transcript?", "stream?after=run&"]) {
    const { text } = await stream.get(`${route}format=${format}&token=${token}`, {});
    expect(text).toContain("Cold.");
    expect(text).not.toMatch(/weather|Oslo/);
  }
});

describe.each(TRANSPORTS)("over %s", (transport) => {
  it("ends at the wait with until=action", async () => {
    const listener = await (await streamWith(a.waiting(), afterTools))[transport]("until=action");
    await listener.untilClosed();
    expect(listener.kinds.slice(-2)).toEqual(["run.requires_action", "relay.end"]);
  });

  it("sends one run, and ends with that one", async () => {
    const listener = await (await threeRuns())[transport]("run=run_2&until=run");
    await listener.untilClosed();
    expect([textOf(listener.events), ofKind(listener.events, "run.completed").length]).toEqual(["Answer 2.", 1]);
  });

  it("merges live deltas with compact=live, and only then", async () => {
    const [stream, source] = [relay.stream(), pipe()];
    const [merged, single] = await Promise.all(["live", "true"].map((value) => stream[transport](`compact=${value}`)));
    const ingested = stream.ingest(source.body);
    source.write(a.text(words(100)));
    source.end();
    await Promise.all([ingested, merged.untilRunEnds(), single.untilRunEnds()]);
    expect(textOf(merged.events)).toBe(words(100).join(""));
    expect(ofKind(merged.events, "message.delta").length).toBeLessThan(20);
    expect(ofKind(single.events, "message.delta")).toHaveLength(100);
  });

  it("names the parameter that a slip meant, on Hub and Edge", async () => {
    const stream = await streamWith(a.text(["a"]));
    for (let count = 0; count < 3; count++) {
      const listener = await stream[transport]("kind=run.*&utm_source=x&since=1");
      await listener.untilRunEnds();
      expect(listener.notices.map(({ kind, data }) => [kind, /"(\w+)"\?/.exec(data.message)[1]])).toEqual([
        ["relay.error", "kinds"],
        ["relay.error", "after"],
      ]);
    }
  });
});

it("stops an EventSource that returns to a wait with until=action", async () => {
  const stream = await streamWith(a.waiting());
  const listener = await stream.sse("until=action");
  await listener.untilClosed();
  expect((await stream.sse("until=action", { ...WITH_KEY, "last-event-id": listener.lastEventId })).status).toBe(204);
});

it("warns of a slip in JSON answers and chat formats, and of nothing else", async () => {
  const stream = await streamWith(a.text(["a"]));
  for (const [slip, meant] of Object.entries({
    runId: "run",
    types: "kinds",
    "kinds[]": "kinds",
    limti: "limit",
    Format: "format",
  })) {
    for (const route of ["history", "transcript"]) {
      expect((await stream.get(`${route}?${slip}=1`)).body.warnings).toEqual([expect.stringContaining(`"${meant}"?`)]);
    }
  }
  expect((await stream.get("history?_=1&v=2&name_of=3")).body.warnings).toBeUndefined();
  expect((await stream.get("stream?after=run&since=1")).text).toContain('"type":"data-relay-error"');
  const { events } = await readAgUi((await stream.get("stream?format=ag-ui&after=run&since=1")).text);
  expect(events.slice(0, 2)).toMatchObject([{ type: "RUN_STARTED" }, { type: "CUSTOM", name: "relay.error" }]);
});

import { readFileSync, writeFileSync } from "node:fs";
import { gunzipSync, gzipSync } from "node:zlib";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { FORMAT_VERSION } from "../../src/relay/log/tables.ts";
import { range, textOf, transcriptOf } from "../support/events.ts";
import { azure, chatTurn, frame, responsesTurn, words } from "../support/frames.ts";
import { startRelay, WITH_KEY } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  relay = await startRelay({ UPSTREAMS: { mock: { url: upstream.url } }, RETAIN_EVENTS: 40, RETAIN_SECONDS: 3e9 });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const fileOf = (version) => new URL(`../fixtures/storage-v${version}.json.gz`, import.meta.url);
const RUN = { upstream: "mock", path: "/stored/responses", body: { model: "model-1", input: "Weather?" } };
const start = (stream) => stream.post("runs", RUN, { ...WITH_KEY, "idempotency-key": "stored" });

// A fixture is written once, by the version that it is named after. It has dropped events, an event in
// several rows, a finished run, a receipt, and a run that waits for a tool output. From format 3 on, it also has a
// compacted turn whose single events are gone, with an unshared output and a body in several rows.
it.runIf(process.env.WRITE_STORAGE_FIXTURE)("writes the fixture of the current format", async () => {
  const stream = relay.stream();
  upstream.scene(
    (_seen, reply) => reply.sse(responsesTurn({ calls: [{ id: "call_1", name: "weather", arguments: "{}" }] })),
    "stored",
  );
  const listener = await stream.ws();
  const earlier = upstream.scene((_seen, reply, count) =>
    reply.sse(
      chatTurn(
        count === 1 ? { calls: [{ id: "call_0", name: "recall", arguments: "{}" }] } : { id: "chat_2", say: words(50) },
      ),
    ),
  );
  const message = { id: "u0", text: "Remember?" };
  await stream.post("runs", {
    upstream: "mock",
    path: `${earlier.path}/chat/completions`,
    body: { messages: [] },
    message,
  });
  await listener.until("stream.done");
  await stream.post("tool-outputs", { outputs: [{ toolCallId: "call_0", output: "é".repeat(600_000) }] });
  await listener.until("stream.done", 2);
  await stream.ingest(frame("old", 1).repeat(30) + frame("big", "é".repeat(600_000)) + azure().text(words(3)).join(""));
  const accepted = (await start(stream)).body;
  await listener.until("stream.done", 4);
  const fixture = {
    firstId: listener.all[0].id,
    accepted,
    events: await stream.history("raw=true"),
    transcript: (await stream.get("transcript?unshared=true")).body,
    tables: await stream.inHub("dump"),
  };
  writeFileSync(fileOf(FORMAT_VERSION), gzipSync(JSON.stringify(fixture)), { flag: "wx" });
  expect(fixture.events).toHaveLength(40);
});

describe.each(range(1, FORMAT_VERSION))("a stream stored in format %i", (version) => {
  async function restored() {
    const fixture = JSON.parse(gunzipSync(readFileSync(fileOf(version))));
    const stream = relay.stream();
    await stream.inHub("restore", fixture.tables);
    await stream.abortHub();
    return { stream, ...fixture };
  }

  it("opens whole, under the same cursors", async () => {
    const { stream, events, firstId } = await restored();
    expect(await stream.history("raw=true")).toEqual(events);
    expect(await stream.history(`raw=true&after=${events[5].id}`)).toEqual(events.slice(6));
    expect((await stream.history(`after=${firstId}`))[0].kind).toBe("relay.gap");
    expect(textOf(await stream.history(`after=${firstId}&kinds=message.delta`))).toBe(words(3).join(""));
  });

  it("has its whole transcript, which stays when retention drops the events", async () => {
    const { stream, events, transcript = { runs: transcriptOf(events), gap: true } } = await restored();
    expect((await stream.get("transcript?unshared=true")).body).toMatchObject(transcript);
    await stream.post(
      "publish",
      range(1, 50).map((data) => ({ kind: "app.later", data })),
    );
    await expect
      .poll(async () => (await stream.status()).transcript.runs)
      .toBeGreaterThanOrEqual(transcript.runs.length - 1);
    await stream.abortHub();
    expect((await stream.status()).log.first).toBeGreaterThan(events.at(-1).seq);
    const { runs, gap } = (await stream.get("transcript?unshared=true")).body;
    expect([runs, gap]).toEqual([transcript.runs, transcript.gap]);
  });

  it("remembers its Idempotency-Key, and continues its waiting run", async () => {
    const { stream, accepted } = await restored();
    const { requests } = upstream.scene(
      (_seen, reply) => reply.sse(responsesTurn({ id: "resp_2", say: ["Cold."] })),
      "stored",
    );
    expect((await start(stream)).body.cursor).toBe(accepted.cursor);
    const listener = await stream.ws("after=run");
    await stream.post("tool-outputs", { outputs: [{ toolCallId: "call_1", output: "cold" }] });
    await listener.untilRunEnds();
    expect(requests).toMatchObject([{ body: { model: "model-1", previous_response_id: "resp_1" } }]);
    expect(transcriptOf(listener.all)).toMatchObject([
      { id: "resp_1", status: "completed", parts: [{ call: { name: "weather", output: "cold" } }, { text: "Cold." }] },
    ]);
  });
});

it("refuses a stream in a newer format, and leaves it alone", async () => {
  const stream = relay.stream();
  await stream.ingest(frame("note", 1));
  const newer = JSON.stringify({ version: FORMAT_VERSION + 1 });
  await stream.inHub("sql", "UPDATE documents SET body = CAST(? AS BLOB) WHERE name = 'header'", newer);
  await stream.abortHub();
  for (const answer of [await stream.get("history"), await stream.ingest(frame("note", 2))]) {
    expect(answer.body.error.message).toContain("Deploy the newer relay again.");
  }
});

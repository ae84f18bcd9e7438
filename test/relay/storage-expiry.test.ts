import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, it } from "vitest";
import { kindsOf, range, textOf } from "../support/events.ts";
import { agUiOf, azure, chatTurn, words } from "../support/frames.ts";
import { startReceiver } from "../support/receiver.ts";
import { startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

const DAY = 24 * 3600;
const YEAR = 365 * DAY;

let upstream, receiver, usual, lasting, brief, tiny;
beforeAll(async () => {
  [upstream, receiver] = await Promise.all([startUpstream(), startReceiver(() => true)]);
  const UPSTREAMS = {
    mock: { url: upstream.url },
    feed: { url: `${upstream.url}/{stream}`, follow: "feed-*", dialect: "auto" },
  };
  const vars = { UPSTREAMS, ...receiver.vars };
  [usual, lasting, brief, tiny] = await Promise.all([
    startRelay({ ...vars, TRANSCRIPT_SECONDS: YEAR, SUBSCRIBERS_PER_OBJECT: 1 }),
    startRelay({ ...vars, RETAIN_SECONDS: 3, TRANSCRIPT_SECONDS: YEAR, SUBSCRIBERS_PER_OBJECT: 1 }),
    startRelay({ ...vars, RETAIN_SECONDS: 2, TRANSCRIPT_SECONDS: 5 }),
    startRelay({ ...vars, RETAIN_EVENTS: 1 }),
  ]);
});
afterAll(() => Promise.all([usual, lasting, brief, tiny, upstream, receiver].map((server) => server.stop())));

const WEATHER = { id: "call_1", name: "weather", arguments: '{"city":"Oslo"}' };
const PROMPT = "A private system prompt.";

function start(stream, { path }, text = "Is it cold?") {
  const body = {
    messages: [
      { role: "system", content: PROMPT },
      { role: "user", content: text },
    ],
  };
  return stream.post("runs", {
    upstream: "mock",
    path: `${path}/chat/completions`,
    body,
    message: { text, userId: "ann" },
  });
}

const toolRound = () =>
  upstream.scene((_seen, reply, count) =>
    reply.sse(chatTurn(count === 1 ? { think: ["Hm."], calls: [WEATHER] } : { id: "chat_2", say: words(30) })),
  );

const transcriptOf = async (stream, query = "", headers?) => (await stream.get(`transcript?${query}`, headers)).body;
const untilEventsExpire = (stream, expect) =>
  expect.poll(async () => (await stream.status()).log, { interval: 250 }).toMatchObject({ events: 0, bytes: 0 });
const untilRunIs = (stream, status, expect) =>
  expect.poll(async () => (await transcriptOf(stream)).runs.at(-1)?.status).toBe(status);

/** Makes the stream a day older, so that no step of a test has to beat the clock. */
async function letEventsExpire(stream, expect) {
  const header = "json_set(CAST(body AS TEXT), '$.createdAt', 0)";
  await stream.inHub("sql", `UPDATE documents SET body = CAST(${header} AS BLOB) WHERE name = 'header'`);
  await stream.inHub("sql", "UPDATE batches SET stored_at = stored_at - ?", DAY * 1000);
  await stream.abortHub();
  await untilEventsExpire(stream, expect);
}

async function storedText(stream) {
  const cells = (await stream.inHub("dump")).flatMap(({ rows }) => rows.flat());
  return cells.map((cell) => (cell?.hex ? Buffer.from(cell.hex, "hex") : cell)).join("\n");
}

describe.concurrent("when the single events expire", () => {
  it("the transcript stays in every format, within a token's ceiling, and the request goes", async ({ expect }) => {
    const stream = usual.stream();
    await start(stream, toolRound());
    await untilRunIs(stream, "requires_action", expect);
    expect(await storedText(stream)).toContain(PROMPT);
    await stream.post("tool-outputs", { outputs: [{ toolCallId: "call_1", output: "cold" }], share: true });
    await expect.poll(async () => kindsOf(await stream.history()).slice(-2)).toEqual(["run.completed", "stream.done"]);
    const token = await stream.token({ kinds: ["message", "run"] });
    const readAll = () =>
      Promise.all(
        ["events", "ai-sdk", "ag-ui"].flatMap((format) => [
          transcriptOf(stream, `format=${format}`),
          transcriptOf(stream, `format=${format}&token=${token}`, {}),
        ]),
      );
    const before = await readAll();

    await letEventsExpire(stream, expect);
    expect(await readAll()).toEqual(before);
    for (const [at, transcript] of before.entries()) {
      expect(JSON.stringify(transcript)).toContain(words(30).join(""));
      expect(/Hm\.|Is it cold/.test(JSON.stringify(transcript))).toBe(at % 2 === 0);
    }
    expect(await transcriptOf(stream, "after=run")).toEqual(before[0]);
    expect(await storedText(stream)).not.toContain(PROMPT);
    expect(await stream.inHub("sql", "SELECT name FROM documents")).toEqual([{ name: "header" }]);
    const { exists, log, transcript } = await stream.status();
    expect([exists, log.expiresAt, transcript.runs]).toEqual([true, undefined, 1]);
    expect((transcript.expiresAt - Date.now()) / 1000).toSatisfy(
      (left) => left > YEAR - DAY - 120 && left <= YEAR - DAY,
    );

    await stream.delete();
    expect([await stream.inHub("dump"), await stream.inHub("alarmTime")]).toEqual([[], null]);
    expect(await transcriptOf(stream)).toMatchObject({ runs: [], before: null, gap: false });
  });

  it("subscribers stay, an old cursor gets a gap, and the log goes on", async ({ expect }) => {
    const stream = lasting.stream();
    const [onHub, onEdge] = [await stream.ws(), await stream.ws()];
    await stream.ingest(chatTurn({ say: ["One."] }).join(""));
    const { id } = await onEdge.until("message.delta");
    await untilEventsExpire(stream, expect);
    const { cursor } = await transcriptOf(stream);
    const [stale, current] = [await stream.ws(`after=${id}`), await stream.sse(`after=${cursor}`)];
    await stream.ingest(chatTurn({ id: "chat_2", say: ["Two."] }).join(""));
    for (const listener of [onHub, onEdge]) await listener.until("run.completed", 2);
    for (const listener of [stale, current]) await listener.until("run.completed");
    expect([onHub, onEdge, stale, current].map(({ all, kinds }) => [textOf(all), kinds.includes("relay.gap")])).toEqual(
      [
        ["One.Two.", false],
        ["One.Two.", false],
        ["Two.", true],
        ["Two.", false],
      ],
    );
    await untilEventsExpire(stream, expect);
    expect((await transcriptOf(stream)).runs).toMatchObject([
      { parts: [{ text: "One." }] },
      { parts: [{ text: "Two." }] },
    ]);
    expect(kindsOf(receiver.takenFrom(stream.id))).toEqual(["run.completed", "run.completed"]);
  });

  it("a feed resumes where it was, so the transcript has no run twice", async ({ expect }) => {
    const stream = lasting.stream("feed-1");
    const frames = ["a", "b"].flatMap((id) => agUiOf([], {}, id)).map((text, at) => `id: ${at + 1}\n${text}`);
    const { requests } = upstream.scene(
      ({ headers }, reply, count) =>
        reply.write(frames.slice(Number(headers["last-event-id"] ?? 0), 2 * count).join("")),
      stream.id,
    );
    const listener = await stream.ws();
    await listener.until("run.completed", 2);
    expect(requests[1].headers["last-event-id"]).toBe("2");
    expect((await transcriptOf(stream)).runs).toMatchObject([{ id: "a" }, { id: "b" }]);
    listener.close();
  });

  it("a waiting run ends with an event and a webhook, which do not put the stream's end off", async ({ expect }) => {
    const stream = brief.stream();
    const listener = await stream.ws();
    await start(stream, toolRound());
    await listener.until("stream.done");
    const { expiresAt } = (await stream.status()).transcript;
    expect((await listener.until("run.expired")).data.reason).toBe("stream_expired");
    expect((await stream.status()).transcript.expiresAt).toBeOneOf([expiresAt, undefined]);
    await listener.untilClosed();
    expect(listener.all.at(-1).data.reason).toBe("stream_expired");
    expect(Date.now()).toBeGreaterThanOrEqual(expiresAt);
    expect(kindsOf(receiver.takenFrom(stream.id))).toEqual(["run.requires_action", "run.expired"]);
    await expect.poll(() => stream.inHub("dump")).toEqual([]);
  });
});

describe.concurrent("retention breaks no run", () => {
  it("that streams in silence for longer than the stream would last", async ({ expect }) => {
    const stream = brief.stream();
    const a = azure();
    const { path } = upstream.scene(async (_seen, reply) => {
      reply.write([...a.opening, a.delta("Wait")].join(""));
      await sleep(6000);
      reply.write([a.delta(" for it."), ...a.end("Wait for it.")].join(""));
    });
    const listener = await stream.ws();
    await stream.post("runs", { upstream: "mock", path: `${path}/threads/runs`, body: {} });
    await listener.until("run.completed");
    expect(textOf(listener.all)).toBe("Wait for it.");
  });

  it("when one event is kept: the webhook hears of its wait, and it is answered after a restart", async ({
    expect,
  }) => {
    const stream = tiny.stream();
    const scene = toolRound();
    await start(stream, scene);
    await expect
      .poll(() => receiver.takenFrom(stream.id))
      .toMatchObject([{ data: { action: { toolCalls: [WEATHER] } } }]);
    await stream.post(
      "publish",
      range(1, 3).map((data) => ({ kind: "app.progress", data })),
    );
    await stream.abortHub();
    expect((await transcriptOf(stream, "limit=1")).runs).toMatchObject([
      { input: [{ userId: "ann" }], action: { toolCalls: [WEATHER] } },
    ]);
    expect((await stream.post("tool-outputs", { outputs: [{ toolCallId: "call_1", output: "cold" }] })).status).toBe(
      202,
    );
    await expect.poll(() => kindsOf(receiver.takenFrom(stream.id))).toEqual(["run.requires_action", "run.completed"]);
    expect((await transcriptOf(stream)).runs[0].parts).toMatchObject([
      { text: "Hm." },
      { status: "completed", call: WEATHER },
      { text: words(30).join("") },
    ]);
    expect(scene.requests).toHaveLength(2);
  });
});

describe.concurrent("GET /transcript", () => {
  it("pages back with `before`, and names a `before` that is bad or from a deleted stream", async ({ expect }) => {
    const stream = tiny.stream();
    for (const number of range(1, 3)) await stream.ingest(chatTurn({ id: `chat_${number}`, say: ["Hi."] }).join(""));
    for (const format of ["events", "ai-sdk", "ag-ui"]) {
      const itemsOf = ({ runs, messages }) => runs ?? messages;
      const latest = await transcriptOf(stream, `format=${format}&limit=2`);
      const older = await transcriptOf(stream, `format=${format}&limit=2&before=${latest.before}`);
      expect([itemsOf(older).length, older.before, older.gap, older.warnings]).toEqual([1, null, false, undefined]);
      expect([...itemsOf(older), ...itemsOf(latest)]).toEqual(itemsOf(await transcriptOf(stream, `format=${format}`)));
    }
    const { before } = await transcriptOf(stream, "limit=1");
    await stream.delete();
    for (const bad of [before, "null", "7"]) {
      const error = { code: "bad_cursor", message: expect.stringContaining(`before="${bad}"`) };
      expect(await stream.get(`transcript?before=${bad}`)).toMatchObject({ status: 400, body: { error } });
    }
  });

  it("lists the queued messages, unless a token's ceiling hides them", async ({ expect }) => {
    const stream = usual.stream();
    const message = { id: "u1", text: "And then?" };
    await stream.post("queue", { message, context: "For the key alone." });
    expect(await transcriptOf(stream)).toEqual({
      runs: [],
      cursor: expect.any(String),
      before: null,
      gap: false,
      queued: [message],
    });
    const token = await stream.token({ kinds: ["message"] });
    expect(Object.keys(await transcriptOf(stream, `token=${token}`, {}))).toEqual(["runs", "cursor", "before", "gap"]);
  });

  it("gives an unshared output to the key alone, and nothing else carries it", async ({ expect }) => {
    const stream = usual.stream();
    const listeners = [await stream.ws("raw=true"), await stream.ws("raw=true")];
    await start(stream, toolRound());
    await listeners[0].until("stream.done");
    await stream.post("tool-outputs", { outputs: [{ toolCallId: "call_1", output: "a secret" }] });
    for (const listener of listeners) await listener.until("run.completed");
    const sent = [listeners.map(({ all }) => all), await stream.history("raw=true"), receiver.takenFrom(stream.id)];
    await letEventsExpire(stream, expect);
    expect(JSON.stringify([sent, await transcriptOf(stream)])).not.toContain("a secret");
    expect((await transcriptOf(stream, "unshared=true")).runs[0].parts[1].call.output).toBe("a secret");
    const token = await stream.token({ raw: true });
    expect((await transcriptOf(stream, `unshared=true&token=${token}`, {})).error.code).toBe("forbidden");
  });
});

it("leaves sub-agents out on every read route with subagents=false", async ({ expect }) => {
  const stream = usual.stream();
  const say = (messageId, delta, more = {}) =>
    [
      { type: "TEXT_MESSAGE_START", role: "assistant" },
      { type: "TEXT_MESSAGE_CONTENT", delta },
      { type: "TEXT_MESSAGE_END" },
    ].map((event) => ({ ...event, messageId, ...more }));
  const child = { subagentRunId: "child" };
  await stream.ingest(
    agUiOf([
      { type: "SUBAGENT_STARTED", name: "Helper", ...child },
      ...say("m1", "A note.", child),
      { type: "SUBAGENT_FINISHED", ...child },
      ...say("m2", "The answer."),
    ]).join(""),
    "dialect=ag-ui",
  );
  const routes = [
    "history?",
    "events?until=run",
    "stream?after=run",
    "stream?after=run&format=ag-ui",
    "transcript?",
    "transcript?format=ai-sdk",
  ];
  const answers = await Promise.all(
    routes.flatMap((route) => [stream.get(route), stream.get(`${route}&subagents=false`)]),
  );
  expect(answers.map(({ text }) => [text.includes("A note."), text.includes("The answer.")])).toEqual(
    routes.flatMap(() => [
      [true, true],
      [false, true],
    ]),
  );
});

it("still sets an alarm for a stream that is kept for ever", async ({ expect, onTestFinished }) => {
  const relay = await startRelay({ RETAIN_SECONDS: 9_999_999_999 });
  onTestFinished(relay.stop);
  const stream = relay.stream();
  await stream.post("publish", { kind: "app.note", data: 1 });
  expect(await stream.inHub("alarmTime")).toBeGreaterThan(Date.now() + YEAR * 1000);
});

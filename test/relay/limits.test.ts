import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { contentOf, kindsOf, ofKind, range, textOf } from "../support/events.ts";
import { azure, frame, typed } from "../support/frames.ts";
import { startRelay, WITH_KEY } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

const MiB = 2 ** 20;

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  relay = await startRelay({ SUBSCRIBERS_PER_OBJECT: 2, UPSTREAMS: { mock: { url: upstream.url } } });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

it.each([
  ["line", "data: ", "x"],
  ["run of whitespace", "", " \n"],
])("gives up on an endless %s", async (_name, head, filler) => {
  const stream = relay.stream();
  let sent = 0;
  const scene = upstream.scene(async (seen, reply) => {
    await reply.write(head);
    for (const piece = filler.repeat(MiB / filler.length); !seen.closed && sent < 200; sent++) await reply.write(piece);
  });
  await stream.post("runs", { upstream: "mock", path: scene.path, body: {} });
  expect((await (await stream.ws()).untilRunEnds()).data.error.message).toContain("32 MiB without completing an event");
  await expect.poll(() => scene.requests[0].closed).toBe(true);
  expect(sent).toBeLessThan(100);
});

it("lets no name, id or text forge an SSE field or damage another event", async () => {
  const stream = relay.stream();
  const nasty = "a\n\nid: forged\r\nevent: forged\ndata: {}\t\u2028\ud800\0";
  const unknown = typed({ type: "response.created", response: { id: "r" } }) + frame("", { type: `response.${nasty}` });
  await stream.ingest(
    azure(nasty, "__proto__").text([nasty, "\ud83d", "\ude00"]).join("") +
      frame("__proto__\tx", '{"__proto__":{"polluted":1}}'),
  );
  await stream.ingest(unknown);
  const log = await stream.history("raw=true");
  const listener = await stream.sse("named=true&raw=true");
  await listener.untilSeq(log.length);

  expect(listener.all).toEqual(log);
  expect(textOf(log)).toBe(`${nasty}😀`);
  expect(log[0]).toMatchObject({ runId: nasty.toWellFormed(), threadId: "__proto__" });
  expect(JSON.stringify(ofKind(log, "unknown.__proto___x")[0].data)).toBe('{"__proto__":{"polluted":1}}');
  const lines = listener.text.split(/\r\n?|\n/).slice(1, -1);
  expect(lines).toEqual(
    log.flatMap((event) => [`id: ${event.id}`, `event: ${event.kind}`, `data: ${JSON.stringify(event)}`, ""]),
  );
});

describe("a request", () => {
  const errorOf = ({ status, body }) => `${status} ${body.error.code}`;

  it("may have a JSON body of 8 MiB", async () => {
    const post = (length) => relay.call("POST", "/v1/tokens", '{"stream":"a"}'.padEnd(length));
    expect((await post(8 * MiB)).status).toBe(200);
    expect(errorOf(await post(8 * MiB + 1))).toBe("413 body_too_large");
  });

  it.each([
    ["", "is empty"],
    ["{'stream': 'a'}", "is not valid JSON"],
    ["[".repeat(100_000), "nested more than 64"],
    [Buffer.from('{"stream":"é"}', "latin1"), "not valid UTF-8"],
    ['{"stream":"a","ttl":"60"}', "ttl: Invalid input: expected number"],
  ])("is told what is wrong with its body (%#)", async (body, message) => {
    expect(await relay.call("POST", "/v1/tokens", body)).toMatchObject({
      status: 400,
      body: { error: { message: expect.stringContaining(message) } },
    });
  });

  it.each([
    [`a/history?kinds=${Array(65).fill("run")}`, "400 bad_filter"],
    ["a/history?limit=1001", "400 bad_request"],
    ["a/history?limit=0", "400 bad_request"],
    ["a/events?after=42", "400 bad_cursor"],
    ["a/events?until=done", "400 bad_request"],
    ["a/events?compact=maybe", "400 bad_request"],
    [`${"a".repeat(129)}/history`, "400 bad_request"],
    ["a%2Fenam%2F0/history", "400 bad_request"],
    ["a/ws", "426 upgrade_required"],
    ["a/runs", "405 method_not_allowed"],
    ["a/nothing", "404 not_found"],
  ])("is refused for /v1/streams/%s", async (path, error) => {
    expect(errorOf(await relay.call("GET", `/v1/streams/${path}`))).toBe(error);
  });

  it("is served at the limits", async () => {
    const stream = relay.stream("a".repeat(128));
    await stream.ingest(frame("tick", 1).repeat(1001));
    expect((await stream.get(`history?limit=1000&kinds=${Array(64).fill("unknown")}`)).body.events).toHaveLength(1000);
  });
});

it("gets its refusal through to a caller who is still sending a large body", async () => {
  const stream = relay.stream();
  const scene = upstream.scene((_seen, reply) => reply.write(azure().opening.join("")));
  await stream.post("runs", { upstream: "mock", path: scene.path, body: {} });
  for (const _ of range(1, 8)) expect((await stream.ingest(frame("big", "x".repeat(9e6)))).status).toBe(409);
});

describe("a WebSocket client", () => {
  const filter = '{"type":"filter","kinds":[]}';

  it.each([
    ["4 KiB in a message", [filter.padEnd(4096)], filter.padEnd(4097), "message_too_large", 1009],
    ["20 messages in a second", Array(20).fill(filter), filter, "too_many_messages", 1008],
  ])("may send %s and no more", async (_name, allowed, excess, reason, closeCode) => {
    const socket = await relay.stream().ws();
    for (const message of [...allowed, excess]) socket.send(message);
    await socket.untilClosed();
    expect(socket.kinds).toEqual([...allowed.map(() => "relay.filter"), "relay.end"]);
    expect([socket.all.at(-1).data.reason, socket.closeCode]).toEqual([reason, closeCode]);
  });
});

describe("a saved stream that is posted to ingest", () => {
  const text = azure().text(["Grüße"]).join("");
  const post = async (body) => {
    const stream = relay.stream();
    const answer = await stream.post("ingest", body, {
      ...WITH_KEY,
      "content-type": "application/x-www-form-urlencoded",
    });
    return { ...answer, events: contentOf(await stream.history()) };
  };

  it.each([
    ["with CRLF and a byte-order mark", Buffer.from(`\uFEFF${text.replaceAll("\n", "\r\n")}`)],
    ["as UTF-16 by PowerShell", Buffer.from(`\uFEFF${text.replaceAll("\n", "\r\n")}`, "utf16le")],
    ["without a final newline", text.trimEnd()],
    ["with the response's headers", `HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n${text}`],
  ])("gives the same events when saved %s", async (_name, body) => {
    expect(await post(body)).toMatchObject({
      status: 200,
      body: { events: 9, warnings: [] },
      events: (await post(text)).events,
    });
  });

  it.each([
    ["in a legacy code page", Buffer.from(text, "latin1"), "not valid UTF-8"],
    ["cut short", text.slice(0, -200), "ended in the middle of an event"],
    ["without its blank lines", `${text.replaceAll("\n\n", "\n")}\n`, "could not be read"],
    ["with colour codes in a line", text.replace(/(?<=message\.delta\n)data:/, "\x1b[32mdata:"), "was dropped"],
  ])("warns when it was saved %s", async (_name, body, warning) => {
    expect((await post(body)).body.warnings.join()).toContain(warning);
  });

  it.each(["", "\n\n", ": comment\n\n", '{"id":"run_1"}', "<html></html>", text.replaceAll("\n", "")])(
    "is an error if it holds no event (%#)",
    async (body) => {
      expect(await post(body)).toMatchObject({ status: 400, body: { error: { code: "no_events" } }, events: [] });
    },
  );

  it("ends a run that it leaves open", async () => {
    expect(kindsOf((await post(azure().opening.join(""))).events).slice(-2)).toEqual(["stream.error", "run.failed"]);
  });
});

it("names a mistyped key in UPSTREAMS to the key holder, and still serves readers", async () => {
  const mistyped = await startRelay({ UPSTREAMS: { a: { url: upstream.url, folow: "*" } } });
  try {
    const stream = mistyped.stream();
    expect((await stream.post("runs", { upstream: "a", body: {} })).body.error.message).toContain(
      'did you mean "follow"?',
    );
    await stream.ingest(frame("note", 1));
    const listener = await stream.sse();
    await listener.until("unknown.note");
    expect(listener.all[0]).toMatchObject({ kind: "relay.error", data: { code: "misconfigured" } });
  } finally {
    await mistyped.stop();
  }
});

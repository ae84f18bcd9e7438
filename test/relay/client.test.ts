import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from "vitest";
import { ClientError, reduceTranscript, subscribe } from "../../src/client/index.ts";
import { azure, words } from "../support/frames.ts";
import { API_KEY, type Relay, startRelay, TRANSPORTS } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let relay: Relay;
beforeAll(async () => {
  relay = await startRelay({ PUBLIC_STREAMS: "public-*", RETAIN_EVENTS: 2000 });
});
afterAll(() => relay.stop());

const run = (id, count = 5) => azure(id).text(words(count)).join("");

describe.each(TRANSPORTS)("the client over %s", (transport) => {
  /** A stream that holds `runs`, and a way to subscribe to it with a token. */
  async function setUp(...runs) {
    const stream = relay.stream();
    for (const body of runs) await stream.ingest(body);
    const token = await stream.token();
    const states = [];
    function open(options = {}) {
      const onState = ({ status }) => states.push(status);
      const subscription = subscribe({ url: relay.url, stream: stream.id, token, transport, onState, ...options });
      onTestFinished(() => subscription.close());
      return subscription;
    }
    return { stream, states, open };
  }

  it("yields a run's events as the log holds them, and ends with the run", async () => {
    const { stream, states, open } = await setUp(run("run_1"), run("run_2"));
    const events = await Array.fromAsync(open({ until: "run" }));
    expect(events).toEqual(await stream.history("until=run"));
    expect(events.reduce(reduceTranscript, [])).toMatchObject([{ id: "run_1", parts: [{ text: words(5).join("") }] }]);
    expect(states).toEqual(["connecting", "open", "closed"]);
  });

  it("ends with the run also when its filter hides the last event", async () => {
    const { open } = await setUp(run("run_1"), run("run_2", 3));
    const events = await Array.fromAsync(open({ kinds: ["message.delta"], after: "run", until: "run", compact: true }));
    expect(events).toMatchObject([{ runId: "run_2", data: { text: words(3).join("") } }]);
  });

  it("reads a public stream without a token, and raw frames with a token that allows them", async () => {
    const stream = relay.stream(`public-${transport}`);
    await stream.ingest(run("run_1"));
    const options = { url: `${relay.url}/`, stream: stream.id, transport, until: "run", kinds: ["run.created"] };
    expect(await Array.fromAsync(subscribe(options))).toEqual(await stream.history("kinds=run.created"));
    const [event] = await Array.fromAsync(
      subscribe({ ...options, raw: true, token: await stream.token({ raw: true }) }),
    );
    expect(event.raw.event).toBe("thread.run.created");
  });

  it("leaves nothing open that keeps a script from exiting", async () => {
    const { stream } = await setUp(run("run_1"));
    const options = { url: relay.url, stream: stream.id, token: await stream.token(), transport, until: "run" };
    const script = `
      import { subscribe } from "${new URL("../../src/client/index.ts", import.meta.url)}";
      console.log((await Array.fromAsync(subscribe(${JSON.stringify(options)}))).at(-1).kind);`;
    const { stdout } = await promisify(execFile)(process.execPath, ["--input-type=module", "--eval", script], {
      timeout: 20_000,
    });
    expect(stdout).toBe("run.completed\n");
  });

  it("calls back one event at a time, waiting for each", async () => {
    const { stream, states, open } = await setUp(run("run_1"));
    const calls = [];
    async function onEvent({ seq }) {
      calls.push(seq);
      await new Promise(setImmediate);
      calls.push(-seq);
    }
    open({ until: "run", onEvent });
    await expect.poll(() => states).toContain("closed");
    expect(calls).toEqual((await stream.history("until=run")).flatMap(({ seq }) => [seq, -seq]));
  });

  it("hands what a callback throws to onError, and stops", async () => {
    const { states, open } = await setUp(run("run_1"));
    const [onEvent, onError] = [vi.fn().mockRejectedValue(new Error("Mine")), vi.fn()];
    open({ onEvent, onError });
    await expect.poll(() => onError.mock.calls).toEqual([[new Error("Mine")]]);
    expect([onEvent.mock.calls.length, states.at(-1)]).toEqual([1, "closed"]);
  });

  it("goes on in a new subscription from the cursor at which a loop was left", async () => {
    const { stream, open } = await setUp(run("run_1"));
    const first = open();
    const seen = [];
    for await (const event of first) if (seen.push(event) === 6) break;
    seen.push(...(await Array.fromAsync(open({ after: first.cursor, until: "run" }))));
    expect(seen).toEqual(await stream.history("until=run"));
  });

  it("ends quietly when its signal aborts, and frees its place at the relay", async () => {
    const { stream, open } = await setUp();
    const subscribers = async () => (await stream.status()).subscribers.total;
    const controller = new AbortController();
    const reading = Array.fromAsync(open({ signal: controller.signal }));
    await expect.poll(subscribers).toBe(1);
    controller.abort();
    expect(await reading).toEqual([]);
    expect(await Array.fromAsync(open({ signal: controller.signal }))).toEqual([]);
    // The relay notices that an SSE reader has left only when it writes.
    await expect.poll(() => stream.ingest(run("run_1")).then(subscribers)).toBe(0);
  });

  it("changes its filter from inside the loop, exactly behind the last event", async () => {
    const { stream, open } = await setUp(run("run_1"));
    const subscription = open({ kinds: ["run.*"], until: "run" });
    const seen = [];
    for await (const event of subscription) {
      seen.push(event);
      if (event.kind === "run.created") await subscription.setFilter(["message.delta"]);
    }
    expect(seen).toEqual(await stream.history("kinds=run.created,message.delta"));
  });

  it("keeps the last filter that was accepted when changes race and one is refused", async () => {
    const { stream, open } = await setUp();
    const subscription = open({ token: await stream.token({ kinds: ["run.*", "message.*"] }), until: "run" });
    const reading = Array.fromAsync(subscription);
    const filters = [["message.*"], ["run.*"], ["step.*"], ["mesage.delta"]];
    const results = await Promise.allSettled(filters.map((kinds) => subscription.setFilter(kinds)));
    expect(results.map(({ reason }) => reason?.code)).toEqual([undefined, undefined, "forbidden", "bad_filter"]);
    await stream.ingest(run("run_1"));
    expect(await reading).toEqual(await stream.history("kinds=run.*"));
  });

  it("reports a gap once, then goes on with what is retained", async () => {
    const { stream, open } = await setUp(run("run_1"));
    const [{ id: after }] = await stream.history();
    await stream.ingest(run("run_2", 6000));
    const subscription = open({ after, kinds: ["run.*"], until: "run" });
    const kinds = [];
    for await (const { kind } of subscription) if (kinds.push(kind) === 1) await subscription.setFilter(["run.*"]);
    expect(kinds).toEqual(["relay.gap", "run.completed"]);
  });

  it.each([
    ["no token", { token: undefined }, 401, "unauthorized", /not public/],
    ["another stream's token", { stream: "other" }, 403, "forbidden", /is for the stream/],
    ["a mistyped kind", { kinds: ["mesage.delta"] }, 400, "bad_filter", /Did you mean "message.delta"/],
    ["a seq for a cursor", { after: "42" }, 400, "bad_cursor", /not a cursor/],
    ["a slash in the stream's id", { stream: "a/b" }, 400, "bad_request", /A stream id has/],
  ])("names the cause of a refusal for %s, and does not try again", async (_, options, status, code, message) => {
    const { states, open } = await setUp();
    const error = await Array.fromAsync(open(options)).catch((error) => error);
    expect(error).toBeInstanceOf(ClientError);
    expect(error).toMatchObject({ status, code, message: expect.stringMatching(message) });
    expect(states).toEqual(["connecting", "closed"]);
  });

  it("gives up on an address that is not a relay", async () => {
    const { open } = await setUp();
    const site = await startUpstream();
    onTestFinished(site.stop);
    const { path } = site.scene((_, reply) => reply.raw(200, { "content-type": "text/html" }, "<html>"));
    await expect(Array.fromAsync(open({ url: site.url + path }))).rejects.toThrow(/is not an event stream/);
    await expect(Array.fromAsync(open({ url: site.url }))).rejects.toThrow(/answered 404/);
  });

  it("gives up when the stream is deleted", async () => {
    const { stream, states, open } = await setUp(run("run_1"));
    const failure = Array.fromAsync(open()).catch((error) => error);
    await expect.poll(() => states).toContain("open");
    await stream.delete();
    expect(await failure).toMatchObject({ code: "stream_deleted" });
  });

  it("gets a new token when one expires, also if the first call for it fails", async () => {
    const { stream, open } = await setUp();
    const token = vi.fn(() => stream.token());
    token.mockImplementationOnce(() => stream.token({ ttl: 3 })).mockRejectedValueOnce(new Error("Backend is down"));
    const errors = [];
    const reading = Array.fromAsync(open({ token, until: "run", onState: ({ error }) => error && errors.push(error) }));
    await expect.poll(() => errors).toMatchObject([{ code: "token_expired" }, { code: "token_failed" }]);
    await stream.ingest(run("run_1"));
    expect(await reading).toEqual(await stream.history("until=run"));
    expect(errors[1].message).toContain("Backend is down");
  });

  it("gives up on an expired token that it cannot replace", async () => {
    const { stream, open } = await setUp();
    const token = await stream.token({ ttl: 2 });
    for (const given of [token, () => token]) {
      await expect(Array.fromAsync(open({ token: given }))).rejects.toMatchObject({ code: "token_expired" });
    }
  });
});

describe("the client's options", () => {
  it("takes the API key over SSE, even with a trailing newline, and keeps it out of a WebSocket's URL", async () => {
    const stream = relay.stream();
    await stream.ingest(run("run_1"));
    const options = { url: relay.url, stream: stream.id, token: `${API_KEY}\n`, until: "run" };
    expect(await Array.fromAsync(subscribe(options))).toEqual(await stream.history("until=run"));
    await expect(Array.fromAsync(subscribe({ ...options, transport: "ws" }))).rejects.toThrow(/stays out of URLs/);
  });

  it.each([
    [{ url: "relay.example.com" }, /`url` must be/],
    [{ url: "wss://relay.example.com" }, /`url` must be/],
    [{ stream: "" }, /`stream` is missing/],
    [{ transport: "websocket" }, /"sse" or "ws"/],
  ])("refuses %o at once", (options, message) => {
    expect(() => subscribe({ url: relay.url, stream: "a", ...options })).toThrow(message);
  });

  it("does not retry a relay that has no secrets", async () => {
    const bare = await startRelay({ RELAY_API_KEY: undefined });
    onTestFinished(bare.stop);
    const reading = Array.fromAsync(subscribe({ url: bare.url, stream: "a" }));
    await expect(reading).rejects.toMatchObject({ status: 503, code: "not_configured" });
  });
});

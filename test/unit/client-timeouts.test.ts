import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { approve, cancel, subscribe, transcript } from "../../src/client/index.ts";
import { startUpstream } from "../support/upstream.ts";

let server;
beforeAll(async () => {
  server = await startUpstream();
});
afterAll(() => server.stop());

function relayThat(handle) {
  const { path, requests } = server.scene(handle);
  return { address: { url: server.url + path, stream: "s", silenceMs: 300 }, requests };
}

/** A `fetch` whose response has these pieces, a pause apart, and ends only if `ends`. It ignores its signal. */
const fetchOf =
  (status, pieces, { pauseMs = 0, ends = false } = {}) =>
  async () => {
    async function* body() {
      for (const piece of pieces) yield await sleep(pauseMs, new TextEncoder().encode(piece));
      if (!ends) await new Promise(() => {});
    }
    return new Response(ReadableStream.from(body()), { status, headers: { "content-type": "application/json" } });
  };

const ADDRESS = { url: "http://relay.test", stream: "s", silenceMs: 300 };
const SILENT = { name: "ClientError", code: "silent", retryable: true };

describe.each([
  ["transcript", transcript],
  ["cancel", cancel],
  ["approve", (address) => approve({ ...address, approvals: [] })],
  ["setFilter", (address) => subscribe(address).setFilter(["run.*"])],
])("%s", (_name, call) => {
  it("gives up on a relay that does not answer, and closes the connection", async () => {
    const { address, requests } = relayThat(() => {});
    await expect(call(address)).rejects.toMatchObject(SILENT);
    await expect.poll(() => requests.every(({ closed }) => closed)).toBe(true);
  });

  it("gives up in the middle of a body", async () => {
    await expect(call({ ...ADDRESS, fetch: fetchOf(200, ['{"runs":']) })).rejects.toMatchObject(SILENT);
  });

  it("gives up on a token that never comes", async () => {
    await expect(call({ ...ADDRESS, token: () => new Promise(() => {}) })).rejects.toMatchObject(SILENT);
  });
});

it("reports the status of an error whose body never ends", async () => {
  const stalled = transcript({ ...ADDRESS, fetch: fetchOf(503, ['{"error":']) });
  await expect(stalled).rejects.toMatchObject({ status: 503, retryable: true });
});

it("waits for a body that takes longer than the limit, as long as it keeps coming", async () => {
  const fetch = fetchOf(200, [...'{"runs":[],"before":null}'], { pauseMs: 50, ends: true });
  expect(await transcript({ ...ADDRESS, silenceMs: 1000, fetch })).toEqual({ runs: [], before: null });
});

it("passes the caller's own abort on as it is", async () => {
  const { address, requests } = relayThat(() => {});
  const caller = new AbortController();
  const read = transcript({ ...address, silenceMs: 60_000, signal: caller.signal });
  await expect.poll(() => requests.length).toBe(1);
  caller.abort();
  await expect(read).rejects.toMatchObject({ name: "AbortError" });
});

it.each([
  ["goes on quietly after a response that the relay renews", ": renew\n", []],
  ["reports a response that just ends", ":\n", ["network"]],
])("a subscription %s", async (_what, lastLine, faults) => {
  const event = (seq) => `data: ${JSON.stringify({ id: `e.${seq}`, seq, kind: "app.tick", data: {} })}\n\n`;
  const { address, requests } = relayThat((_seen, reply, count) =>
    count === 1 ? reply.sse(event(1), lastLine) : reply.write(event(2)),
  );
  const [seqs, codes] = [[], []];
  const onState = ({ error }) => error && codes.push(error.code);
  onTestFinished(subscribe({ ...address, silenceMs: 60_000, onState, onEvent: ({ seq }) => seqs.push(seq) }).close);
  await expect.poll(() => seqs, { timeout: 10_000 }).toEqual([1, 2]);
  expect([codes, requests[1].query.after]).toEqual([faults, "e.1"]);
});

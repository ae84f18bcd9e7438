import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { bundleRelay, startWorkerd } from "../../harness/workerd.ts";
import { chatTurn } from "../support/frames.ts";
import { API_KEY, startRelay, TOKEN_SECRET, WITH_KEY } from "../support/relay.ts";
import { callOf, converse, outputsOf, until } from "../support/rounds.ts";
import { startUpstream } from "../support/upstream.ts";

let upstream, UPSTREAMS;
beforeAll(async () => {
  upstream = await startUpstream();
  UPSTREAMS = { mock: { url: upstream.url } };
});
afterAll(() => upstream.stop());

const ASKING = chatTurn({ calls: [callOf("a")] });

it("gives a Hub of the last release the commands that it knows, and has the others tried again later", async () => {
  const vars = { RELAY_API_KEY: API_KEY, RELAY_TOKEN_SECRET: TOKEN_SECRET, UPSTREAMS };
  const server = await startWorkerd(await bundleRelay("test/support/earlier-hub.ts"), { vars });
  const url = `${server.url}/v1/streams/deployed`;
  const post = async (route, body) =>
    (await fetch(`${url}/${route}`, { method: "POST", headers: WITH_KEY, body: JSON.stringify(body) })).status;
  const get = async (route) => (await fetch(url + route, { headers: WITH_KEY })).json();
  const { path, requests } = upstream.scene((_seen, reply, count) => reply.sse(count > 1 ? chatTurn({}) : ASKING));
  const run = { upstream: "mock", path, body: { messages: [] } };
  try {
    expect([await post("runs", { ...run, ifBusy: "interrupt" }), await post("runs", {})]).toEqual([503, 400]);
    expect(await post("runs", { ...run, body: { image: "x".repeat(2 ** 21) } })).toBe(503);
    expect([(await get("/round")).error.code, (await get("")).exists]).toEqual(["unavailable", false]);
    expect([(await get("/notes")).error.code, await post("notes", { key: "a" })]).toEqual(["unavailable", 503]);

    expect([await post("publish", { kind: "app.note", data: 1 }), await post("runs", run)]).toEqual([202, 202]);
    await until(async () => (await get("")).upstream.state === "waiting");
    expect(await post("tool-outputs", { outputs: outputsOf({ a: "Done." }) })).toBe(202);
    expect(requests[1].body.messages.at(-1)).toMatchObject({ content: "Done." });
  } finally {
    await server.stop();
  }
});

describe("a run that has waited since an earlier release", () => {
  let relay;
  beforeAll(async () => {
    relay = await startRelay({ UPSTREAMS, RETAIN_SECONDS: 3e9 });
  });
  afterAll(() => relay.stop());

  it("has a round that can be claimed, from storage format 1", async () => {
    const { waiting } = JSON.parse(gunzipSync(readFileSync("test/fixtures/storage-v1-phases.json.gz")));
    const stream = relay.stream("waiting");
    await stream.inHub("restore", waiting.tables);
    await stream.abortHub();
    const { round } = (await stream.get("round")).body;
    expect(round).toMatchObject({ runId: "run_1", calls: [{ id: "call_1", name: "weather", needs: "output" }] });
    const { body } = await stream.post("claim", { round: round.id, toolCallIds: ["call_1"], claimant: "x" });
    expect(body.toolCallIds).toEqual(["call_1"]);
  });

  it("gets its round and its user from the log, where the state has neither", async () => {
    const { stream, round } = await converse(relay, upstream, [ASKING]);
    const before = await round();
    await until(async () => (await stream.status()).upstream.state === "waiting");
    await stream.post("publish", { kind: "user.message", data: { text: "And I?", userId: "bob" } });
    const older = "CAST(json_remove(CAST(body AS TEXT), '$.notes.waiting', '$.notes.latest.userId') AS BLOB)";
    await stream.inHub("sql", `UPDATE documents SET body = ${older} WHERE name = 'state'`);
    await stream.abortHub();
    expect([await round(), before.userId]).toEqual([before, "ada"]);
  });
});

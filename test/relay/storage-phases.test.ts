// The fixture holds one stream for each phase, as the release with storage format 1 left it. It is never written again.

import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { afterAll, beforeAll, describe, it } from "vitest";
import { FORMAT_VERSION } from "../../src/relay/log/tables.ts";
import { kindsOf, textOf } from "../support/events.ts";
import { azure } from "../support/frames.ts";
import { startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

const PHASES = JSON.parse(gunzipSync(readFileSync(new URL("../fixtures/storage-v1-phases.json.gz", import.meta.url))));

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  const feed = { url: `${upstream.url}/{stream}`, follow: "following" };
  relay = await startRelay({ UPSTREAMS: { mock: { url: upstream.url }, feed }, RETAIN_SECONDS: 3e9 });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const a = azure();

/** Azure, when the run has been completed meanwhile. */
function completed({ path }, reply) {
  const content = [{ type: "text", text: { value: "Half and half." } }];
  if (path.endsWith("messages")) return reply.json(200, { data: [{ id: "msg_run_1", status: "completed", content }] });
  return reply.json(200, path.endsWith("steps") ? { data: [] } : a.runObject("completed"));
}

/** Puts a phase's stream under the new relay, as a deploy does, and subscribes to it. */
async function deployedOver(phase, handle, expect) {
  const { tables, events } = PHASES[phase];
  const { requests } = upstream.scene(handle, phase);
  const stream = relay.stream(phase);
  await stream.inHub("restore", tables);
  await stream.abortHub();
  expect((await stream.history("raw=true")).slice(0, events.length)).toEqual(events);
  const listener = await stream.ws();
  return { stream, listener, requests, news: () => listener.all.slice(events.length) };
}

describe.concurrent("a stream in storage format 1", () => {
  it("that is idle takes a run, and is in the current format from then on", async ({ expect }) => {
    const next = (_seen, reply) => reply.sse(azure("run_2").text(["Next."]));
    const { stream, listener, news } = await deployedOver("idle", next, expect);
    await stream.post("runs", { upstream: "mock", path: "/idle/threads/runs", body: {} });
    await listener.until("run.completed", 2);
    expect(textOf(news())).toBe("Next.");
    const [{ header }] = await stream.inHub(
      "sql",
      "SELECT CAST(body AS TEXT) header FROM documents WHERE name = 'header'",
    );
    expect(JSON.parse(header).version).toBe(FORMAT_VERSION);
  });

  it("that is starting fails its run, and does not send the request again", async ({ expect }) => {
    const { listener, requests } = await deployedOver("starting", completed, expect);
    expect(await listener.untilRunEnds()).toMatchObject({ data: { error: { code: "upstream_cut" } } });
    expect(requests).toEqual([]);
  });

  it.for(["streaming", "recovering", "answering"])("that is %s recovers its run", async (phase, { expect }) => {
    const { listener, requests } = await deployedOver(phase, completed, expect);
    expect(await listener.untilRunEnds()).toMatchObject({ kind: "run.completed", runId: "run_1" });
    expect(textOf(listener.all)).toBe("Half and half.");
    expect(requests.filter(({ method }) => method !== "GET")).toEqual([]);
  });

  it("that is being cancelled ends its run", async ({ expect }) => {
    const { listener, news } = await deployedOver("cancelling", (_seen, reply) => reply.json(200, {}), expect);
    await listener.untilRunEnds();
    expect(kindsOf(news())).toEqual(["message.incomplete", "step.cancelled", "run.cancelled"]);
  });

  it("that is waiting takes its outputs", async ({ expect }) => {
    const rest = (_seen, reply) => reply.sse(a.run("in_progress"), a.openMessage, a.delta("Cold."), a.end("Cold."));
    const { stream, listener, requests } = await deployedOver("waiting", rest, expect);
    await stream.post("tool-outputs", { outputs: [{ toolCallId: "call_1", output: "cold" }] });
    expect(await listener.untilRunEnds()).toMatchObject({ kind: "run.completed", runId: "run_1" });
    expect(requests).toMatchObject([{ path: "/threads/thread_1/runs/run_1/submit_tool_outputs" }]);
  });

  it("that is following resumes its feed after the last id", async ({ expect }) => {
    const overlap = (_seen, reply) => reply.write("id: 2\nevent: note\ndata: 2\n\nid: 3\nevent: note\ndata: 3\n\n");
    const { listener, requests } = await deployedOver("following", overlap, expect);
    await listener.until("unknown.note", 3);
    expect(listener.all.map(({ data }) => data)).toEqual([1, 2, 3]);
    expect(requests).toMatchObject([{ headers: { "last-event-id": "2" } }]);
  });
});

import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { textOf } from "../support/events.ts";
import { type Relay, startRelay } from "../support/relay.ts";
import { SERVER_TURNS } from "../support/server-frames.ts";
import { startUpstream } from "../support/upstream.ts";

let upstream;
let relay: Relay;

beforeAll(async () => {
  upstream = await startUpstream();
  const UPSTREAMS = { feed: { url: `${upstream.url}/{stream}`, dialect: "auto", follow: "feed-*" } };
  relay = await startRelay({ UPSTREAMS });
});

afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

describe.each(Object.entries(SERVER_TURNS))("%s", (dialect, turn) => {
  const frames = turn({ id: "one", say: ["Low", " tide."] }).join("");

  it.each([dialect, "auto"])("is ingested with the dialect %s", async (named) => {
    const stream = relay.stream();
    expect((await stream.ingest(frames, `dialect=${named}`)).body.warnings).toEqual([]);
    expect((await stream.get("transcript")).body.runs).toMatchObject([
      { status: "completed", parts: [{ text: "Low tide." }] },
    ]);
  });

  it("is followed as a feed", async () => {
    const { name } = upstream.scene((_seen, reply) => reply.write(frames), `feed-${dialect}`);
    const listener = await relay.stream(name).sse();
    expect(await listener.until("run.completed")).toMatchObject({ runId: "one" });
    expect(textOf(listener.events)).toBe("Low tide.");
  });
});

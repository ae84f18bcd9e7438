import { afterAll, beforeAll, expect, it } from "vitest";
import { DIALECT_NAMES } from "../../src/relay/providers/registry.ts";
import { DIALECTS } from "../support/dialects.ts";
import { startRelay } from "../support/relay.ts";

let relay;
beforeAll(async () => (relay = await startRelay()));
afterAll(() => relay.stop());

/** These name a run the same in each of its responses. */
const KEEPS_ID = ["azure-agents", "a2a"];

it("has a writer for every dialect", () => {
  expect(DIALECTS.map(([name]) => name).toSorted()).toEqual(DIALECT_NAMES.toSorted());
});

it.each(DIALECTS)("gives a subscriber a tool round of %s as it gives any other", async (dialect, turn) => {
  const stream = relay.stream();
  const kinds = "message.delta,run.requires_action,run.completed";
  const listener = await stream.sse(`kinds=${kinds}&token=${await stream.token()}`, {});
  const call = { id: "call_1", name: "tide", arguments: '{"port":"Brest"}' };
  const asking = turn({ id: "one", say: ["Wait."], calls: [call] });
  const answering = turn({ id: KEEPS_ID.includes(dialect) ? "one" : "two", say: ["It is ", "low."] });
  for (const frames of [asking, answering]) {
    expect((await stream.ingest(frames.join(""), "dialect=auto")).body.warnings).toEqual([]);
  }
  await listener.until("run.completed");
  expect(listener.all).toMatchObject([
    { kind: "message.delta", data: { text: "Wait." } },
    { kind: "run.requires_action", data: { action: { type: "submit_tool_outputs", toolCalls: [call] } } },
    { kind: "message.delta", data: { text: "It is " } },
    { kind: "message.delta", data: { text: "low." } },
    { kind: "run.completed" },
  ]);
  expect(new Set(listener.all.map(({ runId }) => runId)).size).toBe(1);
});

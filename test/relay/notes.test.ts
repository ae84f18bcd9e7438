import { afterAll, beforeAll, expect, it } from "vitest";
import { range } from "../support/events.ts";
import { startRelay } from "../support/relay.ts";

let relay;
beforeAll(async () => {
  relay = await startRelay();
});
afterAll(() => relay.stop());

const notesOf = async (stream) => (await stream.get("notes")).body.notes.map(({ key, value }) => [key, value]);

it("sets, renews and removes notes, and keeps their order across a restart", async () => {
  const stream = relay.stream();
  const change = async (body) => (await stream.post("notes", body)).body.existed;
  expect([await change({ key: "none" }), (await stream.status()).exists]).toEqual([false, false]);
  for (const key of ["__proto__", "b", "c"]) expect(await change({ key, value: key })).toBe(false);
  for (const body of [{ key: "__proto__" }, { key: "b", value: null }, { key: "c", value: 0 }]) {
    expect(await change(body)).toBe(true);
  }
  await stream.abortHub();
  expect(await notesOf(stream)).toEqual([
    ["__proto__", "__proto__"],
    ["c", 0],
  ]);
});

it("loses none of many changes at once", async () => {
  const stream = relay.stream();
  await Promise.all(range(1, 30).map((value) => stream.post("notes", { key: `k${value}`, value })));
  expect(await notesOf(stream)).toHaveLength(30);
});

it("keeps the digits of a large integer, also when another note changes", async () => {
  const stream = relay.stream();
  await stream.post("notes", '{"key": "order", "value": {"id": 9007199254740993}}');
  await stream.post("notes", { key: "other", value: 1 });
  expect((await stream.get("notes")).text).toContain('{"id":9007199254740993}');
});

it("refuses a bad key or too much, and keeps what it had", async () => {
  const stream = relay.stream();
  const value = "x".repeat(5_000_000);
  await stream.post("notes", { key: "first", value });
  expect((await stream.post("notes", { key: "", value: 1 })).body.error.message).toContain("key: ");
  expect((await stream.post("notes", { key: "second", value })).body.error.code).toBe("body_too_large");
  expect((await notesOf(stream)).map(([key]) => key)).toEqual(["first"]);
});

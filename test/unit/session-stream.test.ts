import { afterEach, beforeEach, expect, it, vi } from "vitest";
import { HeldSession, SessionConnection } from "../../src/relay/providers/session-stream.ts";
import { pipe } from "../support/upstream.ts";

const HOLD_MS = 60_000;

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

/** A session whose run is owed events until a chunk with "idle" has been read. */
function setUp() {
  const source = pipe();
  const controller = new AbortController();
  const connection = new SessionConnection(source.body, controller, {
    secrets: [],
    holdMs: HOLD_MS,
    endsTurn: () => false,
  });
  const woken: Promise<string>[] = [];
  let read = "";
  async function readAll(response) {
    read = "";
    for await (const chunk of response) read += new TextDecoder().decode(chunk);
    return read;
  }
  const session = new HeldSession({
    isOwed: () => !read.includes("idle"),
    isDecoded: () => true,
    readOn: (response) => woken.push(readAll(response)),
  });
  return { source, connection, session, woken, readAll, isClosed: () => controller.signal.aborted };
}

async function waiting() {
  const scene = setUp();
  scene.source.write("data: idle\n\n");
  await scene.readAll(scene.session.respond(scene.connection));
  scene.session.follow("waiting");
  return scene;
}

it("ends a response only between frames, and gives the next one the rest", async () => {
  const { source, connection, session, readAll } = setUp();
  for (const chunk of ["data: idle\n\ndata: la", "te\r\n\r", "\n", "data: idle again\n\n"]) source.write(chunk);
  expect(await readAll(session.respond(connection))).toBe("data: idle\n\ndata: late\r\n\r\n");
  expect(await readAll(session.respond(session.take()))).toBe("data: idle again\n\n");
});

it("wakes the driver for an event and not for a keepalive", async () => {
  const { source, woken } = await waiting();
  source.write('event: ping\ndata: {"type": "ping"}\n\n: alive\n\n');
  await vi.advanceTimersByTimeAsync(1);
  expect(woken).toEqual([]);
  source.write("data: idle\n\n");
  await vi.advanceTimersByTimeAsync(1);
  expect(await Promise.all(woken)).toEqual(["data: idle\n\n"]);
});

it("keeps an event that comes while the driver is busy until the run waits again", async () => {
  const { source, session, woken } = await waiting();
  session.follow("busy");
  source.write("data: idle\n\n");
  await vi.advanceTimersByTimeAsync(1);
  expect(woken).toEqual([]);
  session.follow("waiting");
  await vi.advanceTimersByTimeAsync(1);
  expect(await Promise.all(woken)).toEqual(["data: idle\n\n"]);
});

it.each([
  ["its time is over", () => vi.advanceTimersByTime(HOLD_MS)],
  ["its run is gone", ({ session }) => session.follow("gone")],
  ["it breaks", ({ source }) => source.cut()],
])("lets a held connection go when %s, and leaves no timer", async (_when, happen) => {
  const scene = await waiting();
  expect(scene.isClosed()).toBe(false);
  happen(scene);
  await vi.advanceTimersByTimeAsync(1);
  expect([scene.isClosed(), scene.session.take(), vi.getTimerCount()]).toEqual([true, undefined, 0]);
});

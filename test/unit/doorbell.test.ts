import { afterEach, beforeEach, expect, it, vi } from "vitest";
import { responseBehind } from "../../src/relay/http/doorbell.ts";

beforeEach(() => {
  vi.useFakeTimers();
  vi.stubGlobal("IdentityTransformStream", TransformStream);
});
afterEach(() => {
  vi.useRealTimers();
  vi.unstubAllGlobals();
});

const bytes = (text) => new TextEncoder().encode(text);

/** Faults that a real Hub cannot be made to have: its end of the doorbell is played here. */
function subscriber(pickUp, { answersPings = true, cpuMs = 10 } = {}) {
  const hear = (data) => bell.dispatchEvent(new MessageEvent("message", { data }));
  const bell = Object.assign(new EventTarget(), {
    accept() {},
    close: vi.fn(),
    send: () => answersPings && queueMicrotask(() => hear("pong")),
  });
  const seen = { text: "", ended: false };
  const write = (chunk) => void Object.assign(seen, { text: seen.text + new TextDecoder().decode(chunk) });
  responseBehind(bell, pickUp, { cpuMs })
    .body.pipeTo(new WritableStream({ write }))
    .catch(() => {})
    .then(() => Object.assign(seen, { ended: true }));
  return { bell, hear, seen };
}

it("writes neither a later message nor a heartbeat into a response that is still flowing", async () => {
  const { readable, writable } = new TransformStream();
  const { hear, seen } = subscriber(async () => new Response(readable));
  const writer = writable.getWriter();
  for (const message of [bytes("1"), "ticket", bytes("4")]) hear(message);
  await writer.write(bytes("2"));
  await vi.advanceTimersByTimeAsync(60_000);
  await writer.write(bytes("3"));
  await writer.close();
  await vi.advanceTimersByTimeAsync(16_000);
  await expect.poll(() => seen).toEqual({ text: "1234:\n", ended: false });
});

it.each([
  ["is refused", async () => new Response(null, { status: 204 })],
  ["fails", () => Promise.reject(new Error("Too many subrequests."))],
  ["breaks off", async () => new Response(new ReadableStream({ pull: (source) => source.error(new Error("Reset.")) }))],
])("ends the response, and leaves no hole in it, when the request after a ring %s", async (_name, pickUp) => {
  const { bell, hear, seen } = subscriber(pickUp);
  for (const message of [bytes("1"), "ticket", bytes("3")]) hear(message);
  await expect.poll(() => seen).toEqual({ text: "1", ended: true });
  expect([bell.close.mock.calls.length > 0, vi.getTimerCount()]).toEqual([true, 0]);
});

it("ends the response when its doorbell has died without a word", async () => {
  const [healthy, dead] = [subscriber(), subscriber(undefined, { answersPings: false })];
  await vi.advanceTimersByTimeAsync(45_000);
  expect([healthy.seen, dead.seen]).toEqual([
    { text: ":\n:\n:\n", ended: false },
    { text: ":\n", ended: true },
  ]);
});

const RENEW = "retry: 250\n: renew\n";

it("ends an idle response in good order after 90 s, unless its plan gives it more CPU time", async () => {
  const [free, paid] = [subscriber(), subscriber(undefined, { cpuMs: 30_000 })];
  await vi.advanceTimersByTimeAsync(89_000);
  expect(free.seen.ended).toBe(false);
  await vi.advanceTimersByTimeAsync(3_600_000);
  expect(free.seen).toEqual({ text: ":\n".repeat(6) + RENEW, ended: true });
  expect([free.bell.close.mock.calls.length, paid.seen.ended]).toEqual([1, false]);
});

it("counts rings too, but never ends while events flow", async () => {
  const { readable, writable } = new TransformStream();
  const { hear, seen } = subscriber(async (ticket) => new Response(ticket === "long" ? readable : ticket));
  for (const ticket of ["a", "b", "c", "long"]) hear(ticket);
  const writer = writable.getWriter();
  await vi.advanceTimersByTimeAsync(3_600_000);
  await writer.write(bytes("e"));
  await expect.poll(() => seen).toEqual({ text: "abce", ended: false });
  await writer.close();
  await expect.poll(() => seen).toEqual({ text: `abce${RENEW}`, ended: true });
  expect(vi.getTimerCount()).toBe(0);
});

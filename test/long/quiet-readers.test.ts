// Readers other than a browser, across the ends that a quiet SSE response's CPU budget brings.

import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { subscribe } from "../../src/client/index.ts";
import { azure } from "../support/frames.ts";
import { API_KEY, startRelay, TOKEN_SECRET } from "../support/relay.ts";
import { runProgram, snippet } from "../support/snippets.ts";

let relay;
beforeAll(async () => {
  relay = await startRelay({ WORKER_CPU_MS: 1 });
});
afterAll(() => relay.stop());

const listeners = (stream) => expect.poll(async () => (await stream.status()).subscribers.total);

/** Plays one run, each part of which comes while the reader is between two responses. */
async function playWhileAway(stream) {
  const a = azure();
  for (const part of [
    [...a.opening, a.delta("One, "), ...a.waiting().slice(a.start.length)],
    [a.run("in_progress"), a.delta("two."), ...a.end("One, two.")],
  ]) {
    await listeners(stream).toBe(1);
    await listeners(stream).toBe(0);
    await stream.ingest(part.join(""));
  }
}

it("gives the manual's Python reader a whole run, also if its first response had no event", async () => {
  const reader = snippet("python-reader", relay.url).replace("after=run", "after=now");
  const program = `${snippet("python-token")}\n${reader}\nprint("Finished.")`;
  const output = runProgram("python3", ["-c", program], { env: { RELAY_TOKEN_SECRET: TOKEN_SECRET } });
  await playWhileAway(relay.stream("demo"));
  await expect.poll(output).toBe("One, two.Finished.\n");
});

it("gives the client a whole run", async () => {
  const stream = relay.stream();
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const options = { token: API_KEY, transport: "sse", after: "now", until: "run", signal: stop.signal };
  const events = Array.fromAsync(subscribe({ url: relay.url, stream: stream.id, ...options }));
  await playWhileAway(stream);
  expect((await events).filter(({ seq }) => seq)).toEqual(await stream.history("until=run"));
});

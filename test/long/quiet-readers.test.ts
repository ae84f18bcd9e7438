// Readers other than a browser, across the ends that a quiet SSE response's CPU budget brings.

import { afterAll, beforeAll, expect, it } from "vitest";
import { subscribe } from "../../src/client/index.ts";
import { azure } from "../support/frames.ts";
import { API_KEY, startRelay, TOKEN_SECRET } from "../support/relay.ts";
import { runProgram, snippet } from "../support/snippets.ts";

let relay;
beforeAll(async () => {
  relay = await startRelay({ WORKER_CPU_MS: 1 });
});
afterAll(() => relay.stop());

const a = azure();
const PARTS = [
  [...a.opening, a.delta("One, "), ...a.waiting().slice(a.start.length)].join(""),
  [a.run("in_progress"), a.delta("two."), ...a.end("One, two.")].join(""),
];

it("gives the manual's Python reader a whole run, also if its first response had no event", async () => {
  const reader = snippet("python-reader", relay.url).replace("after=run", "after=now");
  const program = `${snippet("python-token")}\n${reader}\nprint("Finished.")`;
  const output = runProgram("python3", ["-c", program], { env: { RELAY_TOKEN_SECRET: TOKEN_SECRET } });
  const stream = relay.stream("demo");
  const listeners = () => expect.poll(async () => (await stream.status()).subscribers.total);
  for (const part of PARTS) {
    await listeners().toBe(1);
    await listeners().toBe(0);
    await stream.ingest(part);
  }
  await expect.poll(output).toBe("One, two.Finished.\n");
});

it("gives the client a whole run, each part of which comes between two responses", async () => {
  const stream = relay.stream();
  const [parts, states] = [[undefined, ...PARTS], []];
  async function fetchLate(url, init) {
    const part = parts.shift();
    if (part) await stream.ingest(part);
    return fetch(url, init);
  }
  const options = { token: API_KEY, after: "now", until: "run", fetch: fetchLate };
  const onState = ({ status }) => states.push(status);
  const events = await Array.fromAsync(subscribe({ url: relay.url, stream: stream.id, onState, ...options }));
  expect(events).toEqual(await stream.history("until=run"));
  expect(states).not.toContain("reconnecting");
});

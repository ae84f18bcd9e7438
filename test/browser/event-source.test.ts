import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { textOf } from "../support/events.ts";
import { azure, frame } from "../support/frames.ts";
import { type Relay, startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";
import { useBrowser } from "./browser.ts";

const open = useBrowser();
let relay: Relay;
let site: Awaited<ReturnType<typeof startUpstream>>;

beforeAll(async () => {
  site = await startUpstream();
  relay = await startRelay({ ALLOWED_ORIGINS: site.url });
});
afterAll(async () => {
  site.stop();
  await relay.stop();
});

/** Opens a native EventSource in a page of another origin. Each call of the result looks at it again. */
async function listen(origin, stream, query) {
  const { path } = site.scene((_, reply) => reply.raw(200, { "content-type": "text/html" }, "<title>Site</title>"));
  const { page } = await open(origin + path);
  const listener = await page.evaluateHandle(
    (url) => {
      const state = { source: new EventSource(url), messages: [], opens: 0 };
      state.source.onerror = () => Object.assign(state, { failed: true });
      state.source.onopen = () => state.opens++;
      state.source.onmessage = ({ data }) => state.messages.push(JSON.parse(data));
      return state;
    },
    `${stream.url}/events?token=${await stream.token()}&${query}`,
  );
  return () => listener.evaluate(({ source, ...rest }) => ({ ...rest, closed: source.readyState === source.CLOSED }));
}

it("gives an EventSource on another origin a filtered run, across a restart, and stops it at the run's end", async () => {
  const a = azure();
  const stream = relay.stream();
  const filter = "kinds=run.*,message.delta&until=run";
  const look = await listen(site.url, stream, filter);
  await expect.poll(look).toMatchObject({ opens: 1 });

  await stream.ingest([...a.opening, a.delta("Before, "), ...a.waiting().slice(a.start.length)].join(""));
  await expect.poll(async () => (await look()).messages.at(-1)?.kind).toBe("run.requires_action");
  await relay.restart();
  await stream.ingest([a.run("in_progress"), a.delta("and after."), ...a.end("Before, and after.")].join(""));
  await stream.ingest(azure("run_2").text(["The next run."]).join(""));

  await expect.poll(look).toMatchObject({ opens: 2, closed: true });
  const { messages } = await look();
  expect(messages.pop()).toMatchObject({ kind: "relay.end", data: { reason: "run_ended" } });
  expect(messages).toEqual(await stream.history(filter));
  expect([textOf(messages), messages.at(-1).kind]).toEqual(["Before, and after.", "run.completed"]);
});

it("gives nothing to an EventSource on an origin that is not allowed", async () => {
  const stream = relay.stream();
  await stream.ingest(azure().text(["Private"]).join(""));
  const look = await listen(site.url.replace("127.0.0.1", "localhost"), stream, "");
  await expect.poll(look).toEqual({ messages: [], opens: 0, closed: true, failed: true });
});

it("keeps an EventSource open through two sleeps of its Hub, without an error or a missed event", async () => {
  const stream = relay.stream();
  const look = await listen(site.url, stream, "");
  for (const id of ["run_1", "run_2"]) {
    await sleep(17_000);
    // The count of joins lives in memory, and each of the subscriber's returns adds to it.
    expect(await stream.status()).toMatchObject({ hub: { joins: 0 }, subscribers: { sse: 1 } });
    await stream.ingest(azure(id).text(["Awake ", "again."]).join(""));
    await expect.poll(look).toEqual({ messages: await stream.history(), opens: 1, closed: false });
  }
  expect(textOf((await look()).messages)).toBe("Awake again.Awake again.");
});

it("gives an EventSource that drops before its first event the place at which it began", async () => {
  const stream = relay.stream();
  await stream.ingest(frame("before", 1));
  const look = await listen(site.url, stream, "after=now");
  await expect.poll(look).toMatchObject({ opens: 1 });
  await relay.restart();
  await stream.ingest(frame("meanwhile", 2));
  await expect.poll(look).toMatchObject({ opens: 2, messages: [{ kind: "unknown.meanwhile" }] });
});

it("gives an EventSource every event once across several ends of its Worker's CPU budget", async () => {
  const frugal = await startRelay({ ALLOWED_ORIGINS: site.url, WORKER_CPU_MS: 1 });
  onTestFinished(() => frugal.stop());
  const stream = frugal.stream();
  await stream.ingest(frame("before", 0));
  const look = await listen(site.url, stream, "after=now");
  for (const opens of [1, 2, 3, 4]) {
    await expect.poll(look).toMatchObject({ opens });
    // The first response ends without having had an event, and the others after one.
    if (opens > 1) await stream.ingest(frame("connected", opens));
    await expect.poll(async () => (await stream.status()).subscribers.total).toBe(0);
    await stream.ingest(frame("away", opens));
  }
  const [, ...expected] = await stream.history();
  await expect.poll(look).toMatchObject({ messages: expected, opens: 5, closed: false });
  expect(expected).toHaveLength(7);
});

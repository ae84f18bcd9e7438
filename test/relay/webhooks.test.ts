import { Webhook } from "standardwebhooks";
import { afterAll, beforeAll, describe, it } from "vitest";
import { kindsOf, randomFrom, range, textOf } from "../support/events.ts";
import { azure } from "../support/frames.ts";
import { newWebhookSecret, startReceiver } from "../support/receiver.ts";
import { startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let upstream;
beforeAll(async () => {
  upstream = await startUpstream();
});
afterAll(() => upstream.stop());

const a = azure();
const notes = (first, last) => range(first, last).map((data) => ({ kind: "app.note", data }));

async function setUp({ onTestFinished }, answer, vars = (_receiver) => ({})) {
  const receiver = await startReceiver(answer);
  const relay = await startRelay({ UPSTREAMS: { mock: { url: upstream.url } }, ...receiver.vars, ...vars(receiver) });
  onTestFinished(() => Promise.all([relay.stop(), receiver.stop()]));
  return { receiver, relay, stream: relay.stream("chat.1") };
}

describe.concurrent("webhooks", () => {
  it("let a backend run a tool and save the answer without a connection", async (context) => {
    const { expect } = context;
    const rest = [a.run("in_progress"), ...a.openMessage, a.delta("Cold."), ...a.end("Cold.")];
    const { path } = upstream.scene((_seen, reply, count) => reply.sse(count === 1 ? a.waiting() : rest));
    const { receiver, stream } = await setUp(context, async ({ event }) => {
      const outputs = event.data.action?.toolCalls.map(({ id }) => ({ toolCallId: id, output: "cold" }));
      return !outputs || (await stream.post("tool-outputs", { outputs })).status === 202;
    });
    await stream.post("runs", { upstream: "mock", path: `${path}/threads/runs`, body: {} });
    await expect.poll(() => kindsOf(receiver.takenFrom(stream.id))).toEqual(["run.requires_action", "run.completed"]);
    const events = await stream.history("kinds=run.requires_action,run.completed");
    expect(receiver.deliveries.map(({ text }) => JSON.parse(text))).toEqual(
      events.map((event) => ({
        type: event.kind,
        timestamp: new Date(event.ts).toISOString(),
        data: { stream: "chat.1", event },
      })),
    );
    expect(receiver.deliveries).toMatchObject(
      events.map(() => ({ isVerified: true, id: expect.stringMatching(/^[^.]+$/) })),
    );
    await expect.poll(async () => (await stream.status()).webhook).toEqual({ pending: 0, failures: 0 });
  });

  it("all arrive in order, with a receiver that fails at random and SIGKILL in between", async (context) => {
    const { expect } = context;
    const random = randomFrom(12);
    const fail = (reply) => (random(2) ? reply.raw(500, {}) : reply.cut()) && false;
    const { receiver, relay } = await setUp(
      context,
      (_delivery, reply) => random(6) > 0 || fail(reply),
      () => ({ WEBHOOK_KINDS: "app.*" }),
    );
    const streams = range(1, 4).map(() => relay.stream());
    for (const first of [1, 13, 25]) {
      await Promise.all(streams.map((stream) => stream.post("publish", notes(first, first + 11))));
      const before = receiver.deliveries.length;
      await expect.poll(() => receiver.deliveries.length).toBeGreaterThan(before + 4);
      await relay.restart();
    }
    for (const stream of streams) {
      await expect.poll(() => receiver.takenFrom(stream.id), { timeout: 90_000 }).toMatchObject(notes(1, 36));
    }
    const { deliveries } = receiver;
    expect(deliveries.filter(({ isTaken }) => !isTaken).length).toBeGreaterThan(5);
    expect(deliveries.filter(({ isVerified }) => !isVerified)).toEqual([]);
    expect(new Set(deliveries.map(({ id }) => id)).size).toBe(streams.length * 36);
  });

  it("delay no subscriber while the receiver hangs, and are tried again after 15 s", async (context) => {
    const { expect } = context;
    const { receiver, stream } = await setUp(context, () => receiver.deliveries.length > 1);
    const listener = await stream.sse();
    await stream.ingest(a.text(["One. "]).join(""));
    await expect.poll(() => receiver.deliveries).toHaveLength(1);
    await stream.ingest(azure("run_2").text(["Two."]).join(""));
    await listener.until("run.completed", 2);
    expect([textOf(listener.all), receiver.deliveries.length]).toEqual(["One. Two.", 1]);
    expect((await stream.status()).webhook).toMatchObject({ pending: 2 });
    await expect.poll(() => receiver.takenFrom(stream.id)).toMatchObject([{ runId: "run_1" }, { runId: "run_2" }]);
    const [first, second] = receiver.deliveries;
    expect(second.id).toBe(first.id);
    expect(second.headers["webhook-timestamp"] - first.headers["webhook-timestamp"]).toBeGreaterThanOrEqual(15);
  });

  it.for([
    ["answers 410", 410, "The receiver answered 410."],
    ["keeps failing", 500, "The receiver answered 500."],
    ["redirects", 307, "The receiver answered 307. Redirects are not followed."],
  ])("end in an error that is not itself sent, if the receiver %s", async ([, status, cause], context) => {
    const { expect } = context;
    const { receiver, stream } = await setUp(
      context,
      ({ event }, reply) => event.data !== 1 || void reply.raw(status, { location: receiver.vars.WEBHOOK_URL }),
      () => ({ WEBHOOK_KINDS: "*", WEBHOOK_RETRY_SECONDS: 1 }),
    );
    const listener = await stream.ws();
    await stream.post("publish", notes(1, 2));
    const message = `Event 1 was not delivered to the webhook. ${cause}`;
    expect(await listener.until("stream.error")).toMatchObject({ data: { code: "webhook_failed", message } });
    await stream.post("publish", notes(3, 3));
    await expect.poll(() => receiver.takenFrom(stream.id)).toMatchObject(notes(2, 3));
    expect(receiver.deliveries.filter(({ event }) => event.data === 1).length > 1).toBe(status !== 410);
  });

  it("wait as long as Retry-After asks, which the status shows", async (context) => {
    const { expect } = context;
    const { receiver, stream } = await setUp(
      context,
      (_delivery, reply) => void reply.raw(429, { "retry-after": "600" }),
    );
    await stream.ingest(a.text(["Hi."]).join(""));
    await expect.poll(async () => (await stream.status()).webhook.failures).toBe(1);
    await stream.abortHub();
    const { webhook } = await stream.status();
    expect(webhook).toMatchObject({ pending: 1, lastError: { message: "The receiver answered 429." } });
    expect(webhook.nextTryAt - receiver.deliveries[0].at).toBeGreaterThanOrEqual(600_000);
  });

  it("are signed with each secret while one is being rotated", async (context) => {
    const next = newWebhookSecret();
    const { receiver, stream } = await setUp(
      context,
      () => true,
      ({ vars }) => ({
        WEBHOOK_SECRET: `${next},${vars.WEBHOOK_SECRET}`,
      }),
    );
    await stream.ingest(a.text(["Hi."]).join(""));
    await context.expect.poll(() => receiver.deliveries).toMatchObject([{ isVerified: true }]);
    const [{ text, headers }] = receiver.deliveries;
    context.expect(new Webhook(next).verify(text, headers)).toMatchObject({ type: "run.completed" });
  });

  it.for([
    [{ WEBHOOK_SECRET: "hunter2-hunter2" }, 'WEBHOOK_SECRET.0: expected "whsec_"'],
    [{ WEBHOOK_SECRET: undefined }, "WEBHOOK_SECRET: not set"],
    [{ WEBHOOK_URL: "example.com/hook" }, "WEBHOOK_URL: expected an http(s) URL"],
    [{ WEBHOOK_KINDS: "run.complete" }, 'Did you mean "run.completed"?'],
  ])("stop no run with the mistake %j, which the status names", async ([vars, cause], context) => {
    const { expect } = context;
    const { receiver, relay, stream } = await setUp(
      context,
      () => true,
      () => vars,
    );
    expect((await stream.ingest(a.text(["Hi."]).join(""))).status).toBe(200);
    const { webhook } = await stream.status();
    expect(webhook.lastError.message).toContain(cause);
    expect(webhook.pending).toBeGreaterThan(0);
    expect(JSON.stringify(webhook) + relay.logs()).not.toContain("hunter2");
    expect(receiver.deliveries).toEqual([]);
  });
});

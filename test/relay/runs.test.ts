import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { kindsOf, range, textOf } from "../support/events.ts";
import { azure, frame, TURNS } from "../support/frames.ts";
import { startRelay, WITH_KEY } from "../support/relay.ts";
import { pipe, startUpstream } from "../support/upstream.ts";

const SECRET = "upstream-secret-0123456789";

let relay, upstream, entra;
beforeAll(async () => {
  upstream = await startUpstream();
  const gone = await startUpstream();
  gone.stop();
  const signIn = (tenantId) => ({
    url: upstream.url,
    auth: { type: "entra", tenantId, clientId: "client", secret: "SECRET", authority: upstream.url },
  });
  entra = (tenant, expires_in) =>
    upstream.scene(
      (_seen, reply, count) => reply.json(200, { access_token: `access-token-${count}`, expires_in }),
      tenant,
    );
  relay = await startRelay({
    SECRET: `${SECRET}\n`,
    UPSTREAM_SILENCE_SECONDS: 3,
    UPSTREAMS: JSON.stringify({
      mock: {
        url: `${upstream.url}/?api-version=v1`,
        auth: { type: "bearer", secret: "SECRET" },
        headers: { "x-team": "7" },
      },
      keyed: { url: upstream.url, auth: { type: "header", name: "api-key", secret: "SECRET" } },
      gone: { url: gone.url },
      ...Object.fromEntries(["cached", "short", "revoked", "wrong", "busy"].map((tenant) => [tenant, signIn(tenant)])),
    }),
  });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const start = (stream, scene, { name = "mock", key = "", body = {} } = {}) =>
  stream.post("runs", { upstream: name, path: scene.path, body }, { ...WITH_KEY, "idempotency-key": key });
const answering = () => upstream.scene((_seen, reply) => reply.sse(azure().text(["a"])));

it("posts the body with streaming on, the configured query and headers, and the trimmed secret", async () => {
  const scene = answering();
  await start(relay.stream(), scene, { body: { assistant_id: "a", stream: false } });
  await start(relay.stream(), scene, { name: "keyed" });
  expect(scene.requests).toMatchObject([
    {
      method: "POST",
      query: { "api-version": "v1" },
      body: { assistant_id: "a", stream: true },
      headers: { authorization: `Bearer ${SECRET}`, "x-team": "7" },
    },
    { headers: { "api-key": SECRET } },
  ]);
});

it("points after=run and its own cursor at the new run before that run's first event", async () => {
  const stream = relay.stream();
  await stream.ingest(azure("run_old").text(["old"]).join(""));
  const go = Promise.withResolvers();
  const scene = upstream.scene((_seen, reply) =>
    reply
      .write("")
      .then(() => go.promise)
      .then(() => reply.sse(azure().text(["new"]))),
  );
  const { cursor } = (await start(stream, scene)).body;
  const listeners = [await stream.sse("after=run&until=run"), await stream.ws(`after=${cursor}&until=run`)];
  go.resolve();
  for (const listener of listeners) {
    await listener.untilRunEnds();
    expect(textOf(listener.all)).toBe("new");
  }
});

it("takes the next run as soon as the last has ended, although its response stays open", async () => {
  const stream = relay.stream();
  const listener = await stream.ws();
  const scene = upstream.scene((_seen, reply, count) =>
    reply.write(azure(`run_${count}`).text(["a"]).slice(0, -1).join("")),
  );
  await start(stream, scene);
  await listener.until("run.completed");
  expect((await start(stream, scene)).status).toBe(202);
  await listener.until("run.completed", 2);
  expect(listener.kinds).not.toContain("stream.error");
});

it("does not take a quiet ingest for a response that is closing", async () => {
  const [stream, source] = [relay.stream(), pipe()];
  const listener = await stream.ws();
  await start(stream, answering());
  await listener.until("stream.done");
  const ingested = stream.ingest(source.body);
  source.write(frame("note", 1));
  await listener.until("unknown.note");
  expect((await start(stream, answering())).status).toBe(409);
  source.end();
  expect((await ingested).body).toMatchObject({ events: 1, warnings: [] });
});

it("fails an ingested run whose sender disconnects", async () => {
  const [stream, source] = [relay.stream(), pipe()];
  const listener = await stream.ws();
  const ingested = stream.ingest(source.body);
  source.write(azure().opening);
  await listener.until("message.created");
  source.cut();
  await expect(ingested).rejects.toThrow();
  expect((await listener.untilRunEnds()).data.error.message).toBe("The ingested stream broke the connection.");
});

describe("20 racing requests", () => {
  const race = async (key) => {
    const stream = relay.stream();
    const scene = upstream.scene((_seen, reply) => sleep(100).then(() => reply.write(azure().opening.join(""))));
    const answers = await Promise.all(range(1, 20).map(() => start(stream, scene, { key })));
    expect(scene.requests).toHaveLength(1);
    return answers;
  };

  it("start one run and get 19 refusals", async () => {
    expect((await race("")).map(({ status }) => status).sort()).toEqual([202, ...Array(19).fill(409)]);
  });

  it("all get the one answer if they share an Idempotency-Key", async () => {
    expect([...new Set((await race("key")).map(({ status, text }) => `${status} ${text}`))]).toEqual([
      expect.stringMatching(/^202/),
    ]);
  });
});

describe("an Idempotency-Key", () => {
  it("holds after the run and a reset, and refuses another request", async () => {
    const [stream, scene] = [relay.stream(), answering()];
    const first = await start(stream, scene, { key: "k" });
    await (await stream.ws()).until("stream.done");
    await stream.abortHub();
    expect((await start(stream, scene, { key: "k" })).body).toEqual(first.body);
    expect((await start(stream, scene, { key: "k", body: { other: 1 } })).status).toBe(422);
    expect(scene.requests).toHaveLength(1);
  });

  it.each([
    [429, 2],
    [500, 1],
  ])("after a %i lets the upstream see %i requests", async (status, requests) => {
    const [stream, scene] = [relay.stream(), upstream.scene((_seen, reply) => reply.json(status, {}))];
    await start(stream, scene, { key: "k" });
    await start(stream, scene, { key: "k" });
    expect(scene.requests).toHaveLength(requests);
  });

  it("is not sent again when the Hub was reset while it waited for the answer", async () => {
    const [stream, scene] = [relay.stream(), upstream.scene(() => {})];
    const first = start(stream, scene, { key: "k" });
    await expect.poll(() => scene.requests).toHaveLength(1);
    await stream.abortHub();
    expect((await first).status).toBeGreaterThanOrEqual(502);
    expect((await start(stream, scene, { key: "k" })).body.error.code).toBe("outcome_unknown");
    expect((await (await stream.ws()).untilRunEnds()).data.error.code).toBe("upstream_cut");
    expect(scene.requests).toHaveLength(1);
  });
});

describe("the caller learns why the upstream", () => {
  const html = { "content-type": "text/html" };
  it.each([
    [
      "answers 401",
      (reply) => reply.json(401, { error: { message: `Bad key ${SECRET}` } }),
      502,
      "answered 401: Bad key [redacted]",
    ],
    [
      "answers 429",
      (reply) => reply.json(429, { message: "Slow down" }, { "retry-after": "7" }),
      429,
      "answered 429: Slow down",
    ],
    ["answers 500", (reply) => reply.raw(500, {}, "boom"), 502, "answered 500: boom"],
    [
      "answers 200 with HTML",
      (reply) => reply.raw(200, html, "<html><title>Sign in</title>"),
      502,
      "text/html instead of text/event-stream: an HTML page (Sign in)",
    ],
    [
      "answers 200 with JSON",
      (reply) => reply.json(200, { instructions: "x" }),
      502,
      "application/json instead of text/event-stream: a JSON object",
    ],
    ["redirects", (reply) => reply.raw(307, { location: "elsewhere" }), 502, "a redirect, which is never followed"],
    ["never answers", () => {}, 502, "no answer in 3 s"],
  ])("%s", async (_name, answer, status, message) => {
    const [stream, scene] = [relay.stream(), upstream.scene((_seen, reply) => answer(reply))];
    const refusal = await start(stream, scene);
    expect(refusal).toMatchObject({ status, body: { error: { message: expect.stringContaining(message) } } });
    expect(refusal.headers.get("retry-after")).toBe(status === 429 ? "7" : null);
    expect(scene.requests).toHaveLength(1);
    expect((await stream.status()).upstream).toMatchObject({
      state: "idle",
      lastError: { code: refusal.body.error.code },
    });
    expect((await start(stream, answering())).status).toBe(202);
  });

  it("is unreachable, or unknown", async () => {
    expect((await start(relay.stream(), { path: "" }, { name: "gone" })).body.error).toMatchObject({
      code: "upstream_unreachable",
      message: expect.stringContaining("127.0.0.1"),
    });
    expect((await start(relay.stream(), { path: "" }, { name: "nope" })).body.error.code).toBe("unknown_upstream");
    expect((await start(relay.stream(), { path: "/../x" })).status).toBe(400);
  });
});

describe("a run that cannot be recovered", () => {
  const FAILURE = [
    { kind: "stream.error", synthetic: true, data: { code: "upstream_cut" } },
    { kind: "run.failed", synthetic: true, runId: expect.any(String), data: { error: { code: "upstream_cut" } } },
  ];

  async function runUntilItEnds(handle, interrupt?) {
    const stream = relay.stream();
    const scene = upstream.scene((seen, reply) => (seen.method === "POST" ? handle(reply) : reply.json(404, {})));
    await start(stream, scene);
    await interrupt?.(stream);
    const listener = await stream.sse("until=run");
    await listener.untilClosed();
    expect(scene.requests.filter(({ method }) => method === "POST")).toHaveLength(1);
    return listener.events;
  }

  it.each(Object.entries(TURNS))("fails explicitly when %s is cut after each event in turn", async (dialect, write) => {
    const frames = write({ say: ["a", "b"] });
    const needed = frames.length - { "azure-agents": 1, "chat-completions": 2 }[dialect] || frames.length;
    const cutAfter = (count) =>
      runUntilItEnds((reply) =>
        reply
          .write(frames.slice(0, count).join(""))
          .then(() => sleep(100))
          .then(reply.cut),
      );
    const outcomes = await Promise.all(range(0, frames.length).map(cutAfter));
    for (const events of outcomes.slice(0, needed)) expect(events.slice(-2)).toMatchObject(FAILURE);
    for (const events of outcomes.slice(needed))
      expect([textOf(events), events.at(-1).kind]).toEqual(["ab", "run.completed"]);
  });

  const begun = TURNS.anthropic({ say: ["a"] })
    .slice(0, 3)
    .join("");

  it("fails when the upstream falls silent", async () => {
    const events = await runUntilItEnds((reply) => reply.write(begun));
    expect(events.slice(-2)).toMatchObject(FAILURE);
    expect(events.at(-1).data.error.message).toContain("silent for 3 s");
  });

  it("fails when the Hub is reset, and keeps what was seen", async () => {
    const interrupt = async (stream) => {
      await (await stream.ws()).until("message.delta");
      await stream.abortHub();
    };
    const events = await runUntilItEnds((reply) => reply.write(begun), interrupt);
    expect([textOf(events), events.slice(-2)]).toMatchObject(["a", FAILURE]);
  });

  it("fails with the upstream's own error in its message", async () => {
    const events = await runUntilItEnds((reply) => reply.sse(frame("error", `No quota for ${SECRET}`)));
    expect(kindsOf(events)).toEqual(["stream.error", "stream.error", "run.failed"]);
    expect(events.at(-1).data.error.message).toContain("No quota for [redacted]");
  });

  it.each([
    ["plain events", frame("tick", 1), "run.completed"],
    ["only [DONE]", frame("", "[DONE]"), "run.failed"],
  ])("ends also when the upstream sends %s", async (_name, text, kind) => {
    expect((await runUntilItEnds((reply) => reply.sse(text))).at(-1)).toMatchObject({ kind, synthetic: true });
  });

  it("is not cut while keepalives come", async () => {
    const frames = azure().text(["a"]);
    const events = await runUntilItEnds(async (reply) => {
      for (const piece of [frames[0], ": wait\n", "event: keepalive\ndata:\n\n", frame("ping", {})])
        await reply.write(piece).then(() => sleep(1000));
      await reply.sse(frame("thread.message.delta", "{broken"), frames.slice(1));
    });
    expect([events[1].data.code, textOf(events), events.at(-1).kind]).toEqual(["bad_event", "a", "run.completed"]);
  });
});

describe("Entra sign-in", () => {
  const tokensSeenBy = (scene) => scene.requests.map(({ headers }) => headers.authorization);

  it("uses the client-credentials grant, and keeps the token", async () => {
    const [signIn, scene] = [entra("cached", 3600), answering()];
    for (const _ of range(1, 2)) await start(relay.stream(), scene, { name: "cached" });
    expect(tokensSeenBy(scene)).toEqual(["Bearer access-token-1", "Bearer access-token-1"]);
    expect(signIn.requests.map(({ path, body }) => [path, Object.fromEntries(new URLSearchParams(body))])).toEqual([
      [
        "/oauth2/v2.0/token",
        {
          grant_type: "client_credentials",
          client_id: "client",
          client_secret: SECRET,
          scope: "https://ai.azure.com/.default",
        },
      ],
    ]);
  });

  it("renews it before it expires", async () => {
    const [, scene] = [entra("short", 2), answering()];
    await start(relay.stream(), scene, { name: "short" });
    await sleep(1100);
    await start(relay.stream(), scene, { name: "short" });
    expect(tokensSeenBy(scene)).toEqual(["Bearer access-token-1", "Bearer access-token-2"]);
  });

  it("renews it once after a 401", async () => {
    entra("revoked", 3600);
    const scene = upstream.scene((_seen, reply, count) =>
      count === 2 ? reply.sse(azure().text(["a"])) : reply.json(401, {}),
    );
    expect((await start(relay.stream(), scene, { name: "revoked" })).status).toBe(202);
    expect((await start(relay.stream(), scene, { name: "revoked" })).body.error.upstreamStatus).toBe(401);
    expect(tokensSeenBy(scene).map((token) => token.at(-1))).toEqual(["1", "2", "2", "3"]);
  });

  it("tries again when Entra is busy", async () => {
    upstream.scene(
      (_seen, reply, count) => reply.json(count < 3 ? 503 : 200, { access_token: "token-at-last" }),
      "busy",
    );
    const scene = answering();
    await start(relay.stream(), scene, { name: "busy" });
    expect(tokensSeenBy(scene)).toEqual(["Bearer token-at-last"]);
  });

  it("gives Entra's reason without the secret, and follows no redirect", async () => {
    const refuse = (reply) =>
      reply.json(401, { error: "invalid_client", error_description: `AADSTS7000215: ${SECRET} is wrong` });
    const signIn = upstream.scene(
      (_seen, reply, count) => (count === 1 ? refuse(reply) : reply.raw(307, { location: "/wrong/elsewhere" })),
      "wrong",
    );
    const refusal = async () => (await start(relay.stream(), answering(), { name: "wrong" })).body.error;
    expect(await refusal()).toMatchObject({
      code: "upstream_auth_failed",
      message: expect.stringContaining("AADSTS7000215: [redacted] is wrong"),
    });
    expect((await refusal()).message).toContain("a redirect");
    expect(signIn.requests).toHaveLength(2);
  });
});

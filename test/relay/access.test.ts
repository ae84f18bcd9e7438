import { SignJWT, UnsecuredJWT } from "jose";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { kindsOf } from "../support/events.ts";
import { azure, frame } from "../support/frames.ts";
import { API_KEY, startRelay, TOKEN_SECRET, TRANSPORTS } from "../support/relay.ts";

const OLD_KEY = "an-older-key-0123456789abcdefghijklmnop";
const OLD_SECRET = "an-older-secret-0123456789abcdefghijklm";

let relay, operations, readRoutes;
beforeAll(async () => {
  relay = await startRelay({
    RELAY_API_KEY: `${API_KEY}, ${OLD_KEY}\n`,
    RELAY_TOKEN_SECRET: `${TOKEN_SECRET},${OLD_SECRET}`,
    PUBLIC_STREAMS: "news-*",
    ALLOWED_ORIGINS: "https://app.example",
  });
  // The document is made from the table of operations, so a new route is tested here without being named.
  operations = Object.entries((await relay.call("GET", "/openapi.json")).body.paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, { security }]) => ({
      method: method.toUpperCase(),
      path,
      isRead: security.some((scheme) => "tokenInQuery" in scheme),
    })),
  );
  readRoutes = operations.filter(({ isRead }) => isRead).map(({ path }) => path.split("/").at(-1));
});
afterAll(() => relay.stop());

const inSeconds = (seconds) => Math.floor(Date.now() / 1000) + seconds;
const sign = (claims, secret = TOKEN_SECRET, alg = "HS256") =>
  new SignJWT(claims).setProtectedHeader({ alg }).sign(Buffer.from(secret));
const bearer = (credential) => ({ authorization: `Bearer ${credential}` });

async function refusals(stream, query, headers = {}) {
  const answers = await Promise.all(readRoutes.map((route) => stream.get(`${route}?${query}`, headers)));
  return [...new Set(answers.map(({ status, body }) => `${status} ${body.error.code}`))];
}

/** The routes that answer otherwise. The query is a bad one, so no handler runs that could make up for a missing check. */
async function notRefused(status, stream, headers) {
  const paths = [];
  for (const { method, path } of operations) {
    const url = `${path.replace("{id}", stream).replace(/\{\w+\}/g, "x")}?until=never`;
    if ((await relay.call(method, url, undefined, headers)).status !== status) paths.push(path);
  }
  return paths;
}

it("refuses a stranger, and another stream's token, on every route before it looks at the request", async () => {
  expect(operations.length).toBeGreaterThan(12);
  expect(await notRefused(401, "private", {})).toEqual(["/health"]);
  const token = await relay.stream("other").token({ raw: true, can: ["cancel", "approve"] });
  expect(await notRefused(403, "private", bearer(token))).toEqual(["/health"]);
});

describe("a token", () => {
  it("reads its own stream, from the query or the header", async () => {
    const stream = relay.stream();
    await stream.ingest(frame("note", 1));
    const { token, expiresAt } = (await relay.call("POST", "/v1/tokens", { stream: stream.id, ttl: 60 })).body;
    expect(Math.round((expiresAt - Date.now()) / 10_000)).toBe(6);
    for (const listener of [await stream.sse(`token=${token}`, {}), await stream.ws("", bearer(token))])
      await listener.until("unknown.note");
  });

  it("can be minted by any backend, for a prefix and with a rotated secret", async () => {
    const token = await sign({ stream: "team:7:*", exp: inSeconds(60) }, OLD_SECRET);
    expect((await relay.stream("team:7:a").get("history", bearer(token))).status).toBe(200);
    expect(await refusals(relay.stream("team:70"), `token=${token}`)).toEqual(["403 forbidden"]);
  });

  it("cannot read another stream, or raw", async () => {
    const stream = relay.stream();
    const token = await stream.token();
    expect(await refusals(relay.stream(`${stream.id}x`), `token=${token}`)).toEqual(["403 forbidden"]);
    for (const route of ["events", "ws", "history"])
      expect((await stream.get(`${route}?raw=true`, bearer(token))).status).toBe(403);
    expect((await stream.get("history?raw=true", bearer(await stream.token({ raw: true })))).status).toBe(200);
  });

  it("cannot write, mint, or see the status", async () => {
    const stream = relay.stream();
    const headers = bearer(await stream.token());
    const admitted = await notRefused(403, stream.id, headers);
    expect(admitted.map((path) => path.split("/").at(-1))).toEqual([...readRoutes, "health"]);
    expect(readRoutes).toEqual(["events", "ws", "history", "transcript", "stream"]);
  });

  it("cannot pass its ceiling by query, by filter change or by history", async () => {
    const stream = relay.stream();
    const token = await stream.token({ kinds: ["message.*", "-message.completed"] });
    const socket = await stream.ws(`token=${token}&kinds=message.delta`, {});
    socket.send({ type: "filter", kinds: ["run.*"] });
    socket.send({ type: "filter", kinds: ["*"] });
    await socket.until("relay.filter", 2);
    expect(socket.all.map(({ data }) => data.code ?? data.kinds)).toEqual([
      "forbidden",
      ["message.delta", "-message.completed"],
      ["message.*", "-message.completed"],
    ]);

    await stream.ingest(azure().text(["a"]).join(""));
    await stream.ingest(azure("run_2").text(["b"]).join(""));
    const allowed = ["message.created", "message.delta", "message.created", "message.delta"];
    for (const listener of [socket, await stream.sse(`token=${token}&kinds=run,message`, {})]) {
      await listener.until("message.delta", 2);
      expect(kindsOf(listener.events)).toEqual(allowed);
    }
    expect(kindsOf((await stream.get("history?kinds=*", bearer(token))).body.events)).toEqual(allowed);
    expect(await refusals(stream, `token=${token}&kinds=message.completed`)).toEqual(["403 forbidden"]);
  });

  it.each([
    ["expired", () => sign({ stream: "*", exp: inSeconds(-1) }), "401 token_expired"],
    ["unsigned", () => new UnsecuredJWT({ stream: "*", exp: inSeconds(60) }).encode(), "401 unauthorized"],
    ["wrongly signed", () => sign({ stream: "*", exp: inSeconds(60) }, API_KEY), "401 unauthorized"],
    [
      "signed with another algorithm",
      () => sign({ stream: "*", exp: inSeconds(60) }, TOKEN_SECRET, "HS512"),
      "401 unauthorized",
    ],
    ["without an expiry", () => sign({ stream: "*" }), "401 unauthorized"],
    ["with an empty ceiling", () => sign({ stream: "*", exp: inSeconds(60), kinds: [] }), "401 unauthorized"],
    ["the key itself", () => API_KEY, "401 unauthorized"],
  ])("is refused if it is %s", async (_name, make, refusal) => {
    expect(await refusals(relay.stream(), `token=${await make()}`)).toEqual([refusal]);
  });

  it.each(TRANSPORTS)("ends its %s connection at exp, whether or not the stream exists", async (transport) => {
    const streams = [relay.stream(), relay.stream()];
    await streams[0].ingest(frame("note", 1));
    const listeners = await Promise.all(
      streams.map(async (stream) => stream[transport](`after=now&token=${await stream.token({ ttl: 2 })}`, {})),
    );
    for (const listener of listeners) {
      await listener.untilClosed();
      expect(listener.all).toMatchObject([{ kind: "relay.end", data: { reason: "token_expired" } }]);
    }
  });

  it("is not minted with a mistyped kind or field", async () => {
    const mint = async (body) => (await relay.call("POST", "/v1/tokens", { stream: "a", ...body })).body.error.message;
    expect(await mint({ kinds: ["mesage"] })).toContain('Did you mean "message"?');
    expect(await mint({ kind: ["run"] })).toContain('did you mean "kinds"?');
  });
});

it("takes either key, and the scheme in any case", async () => {
  for (const authorization of [`bearer ${API_KEY}`, `BEARER  ${OLD_KEY}`]) {
    expect((await relay.call("GET", "/v1/streams/a", undefined, { authorization })).status).toBe(200);
  }
  expect(
    (await relay.call("GET", "/v1/streams/a", undefined, { authorization: API_KEY })).body.error.message,
  ).toContain("Bearer <key");
});

it("lets anyone read a public stream, but not its raw frames, and nobody write to it", async () => {
  const stream = relay.stream("news-1");
  expect((await stream.sse("", {})).status).toBe(200);
  expect((await stream.get("history?raw=true", {})).status).toBe(403);
  expect((await stream.post("ingest", frame("a", 1), {})).status).toBe(401);
  expect(await refusals(relay.stream("new"), "")).toEqual(["401 unauthorized"]);
});

it("allows the listed origins and its own, on every transport", async () => {
  const stream = relay.stream("news-2");
  for (const origin of ["https://app.example", relay.url]) {
    expect((await stream.sse("", { origin })).headers["access-control-allow-origin"]).toBe(origin);
    expect((await stream.ws("", { origin })).status).toBe(101);
  }
  expect(await refusals(stream, "", { origin: "https://other.example" })).toEqual(["403 forbidden"]);
  expect((await stream.ws("", { origin: "https://other.example" })).status).toBe(403);

  const origin = "https://app.example";
  expect((await stream.get("events?kinds=nope", { origin })).headers.get("access-control-allow-origin")).toBe(origin);
  const asked = {
    origin,
    "access-control-request-method": "GET",
    "access-control-request-headers": "authorization,last-event-id",
  };
  const preflight = await relay.call("OPTIONS", "/v1/streams/a/events", undefined, asked);
  expect([preflight.status, preflight.headers.get("access-control-allow-headers")]).toEqual([
    204,
    "authorization,last-event-id",
  ]);
});

it.each([
  [{ RELAY_API_KEY: undefined }, "RELAY_API_KEY is not set"],
  [{ RELAY_TOKEN_SECRET: "short" }, "RELAY_TOKEN_SECRET needs 32 characters"],
])("fails closed with %j", async (vars, message) => {
  const closed = await startRelay({ PUBLIC_STREAMS: "*", ...vars });
  try {
    for (const answer of [await closed.stream().get("events", {}), await closed.stream().ingest(frame("a", 1))]) {
      expect(answer).toMatchObject({ status: 503, body: { error: { message: expect.stringContaining(message) } } });
    }
    expect((await closed.call("GET", "/health")).body).toEqual({ ok: true });
  } finally {
    await closed.stop();
  }
});

it("logs JSON lines that hold no payload, key or token", async () => {
  const stream = relay.stream();
  const token = await stream.token();
  await stream.ingest(azure().text(["confidential"]).join(""));
  await stream.get(`events?token=${token}&kinds=nope`, {});
  await expect
    .poll(() => relay.logs())
    .toContain(`"path":"/v1/streams/${stream.id}/events","status":400,"code":"bad_filter"`);
  expect(relay.logs()).toContain(`"event":"run.completed","stream":"${stream.id}"`);
  expect(relay.logs()).not.toMatch(new RegExp(`confidential|launch code|eyJ|${API_KEY}|${TOKEN_SECRET}`));
});

import { once } from "node:events";
import { createServer, request } from "node:http";
import { finished } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { LIMITS, MiB } from "../../src/base/limits.ts";
import { textOf } from "../support/events.ts";
import { chatTurn, words } from "../support/frames.ts";
import { API_KEY, startRelay, WITH_KEY } from "../support/relay.ts";
import { pipe, startUpstream } from "../support/upstream.ts";

const PROVIDER_KEY = "provider-key-0123456789";
const STREAMED = '{ "stream": true,  "seed": 12345678901234567891 }';

/** Takes uploads, and tells how many bytes it has had before they end. */
const files = createServer((incoming, response) => {
  let bytes = 0;
  incoming.on("data", ({ length }) => {
    bytes += length;
    files.emit("progress", bytes);
  });
  incoming.on("close", () => files.emit("over", incoming.complete));
  incoming.on("end", () => response.end(`${bytes} of ${incoming.headers["content-length"]}`));
});

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  await once(files.listen(0, "127.0.0.1"), "listening");
  const auth = { type: "bearer", secret: "PROVIDER_KEY" };
  const UPSTREAMS = { mock: { url: upstream.url, auth }, narrow: { url: `${upstream.url}/narrow/v1`, auth } };
  UPSTREAMS.open = { url: upstream.url };
  UPSTREAMS.files = { url: `http://127.0.0.1:${files.address().port}`, auth };
  relay = await startRelay({ UPSTREAMS, PROVIDER_KEY });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop(), files.close().closeAllConnections()]));

function proxyTo(handle) {
  const { path, requests } = upstream.scene(handle);
  const stream = relay.stream();
  return { stream, requests, route: `proxy/mock${path}/chat/completions` };
}

/** A request whose path is sent as it is written, and whose response nobody reads yet. */
async function send(path, body = STREAMED) {
  const outgoing = request(relay.url, { path, method: "POST", headers: WITH_KEY, agent: false });
  const [response] = await once(outgoing.on("error", () => {}).end(body), "response");
  return response;
}

describe("a streamed call", () => {
  it("has the same bytes both ways, and only the headers that belong to the API", async () => {
    const bytes = `: hello\r\n\r\n${chatTurn({ say: ["Grüß ", "dich"] }).join("")}`;
    const theirs = {
      "x-request-id": "r1",
      "x-ratelimit-remaining": "9",
      "set-cookie": "a=b",
      "openai-organization": "o",
    };
    const { stream, route, requests } = proxyTo((_seen, reply) =>
      reply.raw(201, { "content-type": "text/event-stream", ...theirs }, bytes),
    );
    const api = {
      "anthropic-version": "2026-10-21",
      "anthropic-beta": "b1",
      "openai-beta": "b2",
      "x-ms-oai-image-generation-deployment": "d",
    };
    const mine = { ...api, "x-api-key": API_KEY, cookie: "session=private", "x-forwarded-user": "private" };
    const { status, text, headers } = await stream.post(`${route}?a=1&key=${API_KEY}`, STREAMED, mine);
    expect([status, text]).toEqual([201, bytes]);
    expect(Object.keys(theirs).filter((name) => headers.has(name))).toEqual(["x-request-id", "x-ratelimit-remaining"]);
    expect(requests).toMatchObject([{ text: STREAMED, headers: { ...api, authorization: `Bearer ${PROVIDER_KEY}` } }]);
    expect(requests[0].query).toEqual({ a: "1" });
    expect(JSON.stringify(requests)).not.toMatch(new RegExp(`private|${API_KEY}`));
    expect(await stream.history("kinds=message.completed,user.*")).toMatchObject([{ data: { text: "Grüß dich" } }]);
  });

  it("reaches subscribers whole, though its caller hangs up in mid-answer", async () => {
    const [frames, hungUp] = [chatTurn({ say: words(40) }), Promise.withResolvers()];
    const { stream, route } = proxyTo(async (_seen, reply) => {
      await reply.write(frames.slice(0, 10).join(""));
      await hungUp.promise;
      await reply.sse(frames.slice(10));
    });
    const listener = await stream.ws();
    const response = await send(`/v1/streams/${stream.id}/${route}`);
    await once(response, "data");
    await once(response.destroy().socket, "close");
    hungUp.resolve();
    expect((await listener.untilRunEnds()).kind).toBe("run.completed");
    expect(textOf(listener.all)).toBe(words(40).join(""));
  });

  it.each([
    ["gives all to a caller who reads late", LIMITS.proxyUnsentBytes / 2, "whole"],
    ["cuts off a caller who falls too far behind", LIMITS.proxyUnsentBytes * 2.5, "cut"],
  ])("%s, and keeps no subscriber waiting", async (_what, bytes, outcome) => {
    const [first, ...rest] = chatTurn({ say: ["Done."] });
    const padding = Array(bytes / MiB).fill(`:${"x".repeat(MiB - 3)}\n\n`);
    const { stream, route } = proxyTo((_seen, reply) => reply.sse(first, padding, rest));
    const listener = await stream.ws();
    const response = await send(`/v1/streams/${stream.id}/${route}`);
    expect((await listener.untilRunEnds()).kind).toBe("run.completed");
    let received = 0;
    response.on("data", (chunk) => (received += chunk.length));
    const ending = await finished(response).then(
      () => "whole",
      () => "cut",
    );
    expect([ending, received > bytes]).toEqual([outcome, outcome === "whole"]);
  });

  it("breaks for its caller when the upstream breaks", async () => {
    const { stream, route } = proxyTo(async (_seen, reply) => {
      await reply.write(chatTurn({ say: ["Half"] })[1]);
      reply.cut();
    });
    await expect(stream.post(route, STREAMED)).rejects.toThrow();
    await expect.poll(() => stream.history("kinds=run.failed")).toHaveLength(1);
  });

  it("is answered anew for an SDK that has lost the answer, but not under the same Idempotency-Key", async () => {
    const { stream, route, requests } = proxyTo((_seen, reply) => reply.sse(chatTurn({ say: ["Hi"] })));
    const ask = (headers) => stream.post(route, STREAMED, { ...WITH_KEY, ...headers });
    await ask({ "x-stainless-retry-count": "0" });
    await stream.abortHub();
    expect([(await ask({ "x-stainless-retry-count": "1" })).status, requests.length]).toEqual([200, 2]);
    expect([(await ask({ "idempotency-key": "a" })).status, requests.length]).toEqual([200, 3]);
    await stream.abortHub();
    expect([(await ask({ "idempotency-key": "a" })).status, requests.length]).toEqual([409, 3]);
  });

  it("may be compressed, and goes upstream as it came", async () => {
    const { stream, route, requests } = proxyTo((_seen, reply) => reply.sse(chatTurn({ say: ["Hi"] })));
    const body = gzipSync(STREAMED);
    await stream.post(route, body, { ...WITH_KEY, "content-encoding": "gzip" });
    const headers = { "content-encoding": "gzip", "content-length": String(body.length) };
    expect(requests).toMatchObject([{ headers, text: new TextDecoder().decode(body) }]);
    await expect.poll(async () => textOf(await stream.history())).toBe("Hi");
  });

  it("is passed on, unlogged, with Relay-Log: false, and refused if that header is mistyped", async () => {
    const frames = chatTurn({ say: [`Psst, ${PROVIDER_KEY}`] });
    const { stream, route, requests } = proxyTo((_seen, reply) => reply.sse(frames));
    const ask = (value) => stream.post(route, STREAMED, { ...WITH_KEY, "relay-log": value });
    const { text, headers } = await ask("false");
    expect([text, headers.get("relay-log")]).toEqual([frames.join("").replace(PROVIDER_KEY, "[redacted]"), "false"]);
    expect([(await ask("flase")).body.error.message, requests.length]).toEqual([
      expect.stringContaining("Relay-Log"),
      1,
    ]);
    expect((await stream.status()).exists).toBe(false);
    expect((await ask("true")).headers.has("relay-log")).toBe(false);
    expect((await stream.status()).exists).toBe(true);
  });

  it.each([
    ["an error", (reply) => reply.json(401, { error: `Bad key ${PROVIDER_KEY}.` })],
    ["a stream, across two chunks", (reply) => reply.sse('data: {"a":"Bad key provider-', 'key-0123456789."}\n\n')],
  ])("hides the upstream's key in %s", async (_where, answer) => {
    const { stream, route } = proxyTo((_seen, reply) => answer(reply));
    for (const body of [STREAMED, "{}"]) expect((await stream.post(route, body)).text).toContain("Bad key [redacted].");
  });
});

it.each(["GET", "POST", "PUT", "DELETE"])("passes a %s that is not streamed through, unlogged", async (method) => {
  const { stream, route, requests } = proxyTo((_seen, reply) => reply.json(404, { error: "No such model." }));
  const body = method === "GET" ? undefined : '{"stream":false}';
  const answer = await relay.call(method, `/v1/streams/${stream.id}/${route}`, body);
  expect([answer.status, answer.text]).toEqual([404, '{"error":"No such model."}']);
  expect(requests).toMatchObject([{ method, text: body ?? "" }]);
  expect((await stream.status()).exists).toBe(false);
});

it("closes the upstream's response when the caller of a passed-on stream hangs up", async () => {
  const { stream, route, requests } = proxyTo(async (seen, reply) => {
    while (!seen.closed) await reply.write("data: {}\n\n");
  });
  const response = await send(`/v1/streams/${stream.id}/${route}`, "{}");
  await once(response, "data");
  response.destroy();
  await expect.poll(() => requests).toMatchObject([{ closed: true }]);
});

it.each(["mock", "open"])("breaks a stream that is passed on from %s when the upstream breaks", async (name) => {
  const { stream, route } = proxyTo(async (_seen, reply) => {
    await reply.write("data: {}\n\n");
    await sleep(50);
    reply.cut();
  });
  await expect(stream.post(route.replace("mock", name), "{}")).rejects.toThrow();
  await expect(stream.get(route.replace("mock", name))).rejects.toThrow();
});

describe("an upload", () => {
  const upload = (body) =>
    relay.stream().post("proxy/files/files", body, { ...WITH_KEY, "content-type": "application/octet-stream" });

  it("reaches the upstream while it is still being sent", async () => {
    const { body, write, end } = pipe();
    const [answer, progress] = [upload(body), once(files, "progress")];
    write("first");
    expect(await progress).toEqual([5]);
    write("last");
    end();
    expect((await answer).text).toBe("9 of undefined");
  });

  it.each([
    ["its caller breaks off", ({ cut }) => cut()],
    ["it grows past the limit", ({ write }) => write("x".repeat(LIMITS.uploadBytes))],
  ])("does not look whole to the upstream if %s", async (_how, spoil) => {
    const sending = pipe();
    const [progress, over] = [once(files, "progress"), once(files, "over")];
    upload(sending.body).catch(() => {});
    sending.write("first");
    await progress;
    spoil(sending);
    expect(await over).toEqual([false]);
  });

  it("keeps its length, up to the limit", async () => {
    const { uploadBytes } = LIMITS;
    expect((await upload(new Uint8Array(uploadBytes))).text).toBe(`${uploadBytes} of ${uploadBytes}`);
  });

  it.each([
    ["states its length", (bytes) => bytes],
    ["does not", (bytes) => new Blob([bytes]).stream()],
  ])("is refused past the limit, if it %s", async (_how, asBody) => {
    const { status, text } = await upload(asBody(new Uint8Array(LIMITS.uploadBytes + 1)));
    expect([status, text]).toEqual([413, expect.stringContaining("32 MiB")]);
  });
});

it.each([
  ["too large", " ".repeat(LIMITS.requestBytes + 1), 413],
  ["too deep", "[".repeat(100), 400],
])("refuses a JSON body that is %s", async (_what, body, status) => {
  const { stream, route, requests } = proxyTo((_seen, reply) => reply.json(200, {}));
  expect([(await stream.post(route, body)).status, requests]).toEqual([status, []]);
});

describe("a path", () => {
  const under = (path) => `/v1/streams/paths/proxy/narrow${path}`;

  it.each(["/messages", "/v1/messages", "/v1beta/messages"])(
    "gets the version that the URL ends in: %s",
    async (path) => {
      const { requests } = upstream.scene((_seen, reply) => reply.json(200, {}), "narrow");
      await relay.call("POST", under(path), {});
      expect(requests).toMatchObject([{ path: "/v1/messages" }]);
    },
  );

  it.each(["/../admin", "/%2e%2e/admin", "/%252e%252e/admin", "/..%2fadmin", "/..%5cadmin", "/..;/admin", "//admin"])(
    "cannot leave the upstream's URL: %s",
    async (path) => {
      const { requests } = upstream.scene((_seen, reply) => reply.json(200, {}), "narrow");
      const statuses = [(await send(under(path))).statusCode, (await send(under(path), "{}")).statusCode];
      expect([statuses, requests]).toEqual([[400, 400], []]);
    },
  );
});

it("takes nothing but the relay's key", async () => {
  const { stream, route, requests } = proxyTo((_seen, reply) => reply.json(200, {}));
  for (const headers of [{}, { "x-api-key": PROVIDER_KEY }, { authorization: `Bearer ${PROVIDER_KEY}` }]) {
    expect((await stream.post(route, STREAMED, headers)).status).toBe(401);
  }
  expect(requests).toEqual([]);
});

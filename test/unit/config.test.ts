import { describe, expect, it } from "vitest";
import { settingsOf } from "../../src/base/settings.ts";
import { upstreamNamed, upstreamsOf } from "../../src/relay/providers/upstreams.ts";
import { credentialsFor } from "../../src/relay/upstream/credentials.ts";
import { beneath } from "../../src/relay/upstream/urls.ts";

describe("UPSTREAMS", () => {
  const url = "https://agent.example/api?api-version=v1";

  it("reads a table and a JSON string alike", () => {
    const table = { a: { url, dialect: "responses" } };
    expect(upstreamsOf({ UPSTREAMS: `\uFEFF${JSON.stringify(table)}\r\n` })).toEqual({ a: { ...table.a, name: "a" } });
    expect(upstreamsOf({ UPSTREAMS: table })).toEqual({ a: { ...table.a, name: "a" } });
  });

  it.each([
    [{ a: { url, dialet: "x" } }, 'a: unknown key "dialet" (did you mean "dialect"?)'],
    [{ a: { url, auth: { type: "entra", tenant_id: "t", clientId: "c", secret: "S" } } }, 'did you mean "tenantId"?'],
    [{ a: { url, dialect: "openai" } }, "chat-completions"],
    [{ a: { url: "agent.example" } }, "a.url: expected an http(s) URL"],
    [{ a: { url: "https://{stream}/feed" } }, "a fixed host"],
    [{ a: { url, auth: { type: "bearer", secret: "sk-live-123" } } }, "not its value"],
    ["{'a': 1}", "UPSTREAMS is not valid JSON"],
  ])("names the fault in %j", (UPSTREAMS, message) => {
    expect(() => upstreamsOf({ UPSTREAMS })).toThrow(message);
    expect(() => upstreamsOf({ UPSTREAMS })).not.toThrow("sk-live");
  });

  it.each(["b", "constructor"])("lists the names for the unknown upstream %s", (name) => {
    expect(() => upstreamNamed({ UPSTREAMS: { a: { url } } }, name)).toThrow("It has: a.");
  });

  it("names a missing secret, unless the name looks like a key", async () => {
    await expect(credentialsFor({ type: "bearer", secret: "MY_KEY" }, {}, false)).rejects.toThrow(
      "wrangler secret put MY_KEY",
    );
    await expect(credentialsFor({ type: "bearer", secret: "a1b2c3d4e5f6a7b8c9" }, {}, false)).rejects.toThrow(
      "put <the name in auth.secret>",
    );
  });
});

describe("a path", () => {
  it.each([
    ["https://h/api/?v=1", "/threads/runs", "https://h/api/threads/runs?v=1"],
    ["https://h/api", "threads/runs", "https://h/api/threads/runs"],
    ["https://h/v1/responses/", "", "https://h/v1/responses"],
    ["https://h/api?v=1", "/runs?v=2&include=a", "https://h/api/runs?v=1&include=a"],
    ["https://h", "/models/a.b:stream", "https://h/models/a.b:stream"],
  ])("joins %s and %j", (base, path, href) => expect(beneath(base, path).href).toBe(href));

  it.each([
    "..",
    "/a/../../b",
    "/%2e%2E/b",
    "/.%2e",
    "/%252e%252e/b",
    "/..%2fb",
    "/..;/b",
    "/.\t./b",
    "//other/b",
    "https://other/b",
    "\\..\\b",
    "/a#b",
    "/..?a",
  ])("cannot leave the URL with %j", (path) =>
    expect(() => beneath("https://h/api/project", path)).toThrow("must stay under"),
  );
});

describe("settings", () => {
  it("have the documented defaults", () => {
    expect(settingsOf({ MAX_SUBSCRIBERS: " " })).toEqual({
      PUBLIC_STREAMS: [],
      TRANSCRIPT_SECONDS: 86_400,
      TRANSCRIPT_BYTES: 256 * 2 ** 20,
      WORKER_CPU_MS: 10,
      ALLOWED_ORIGINS: ["*"],
      SUBSCRIBERS_PER_OBJECT: 1000,
      MAX_SUBSCRIBERS: 100_000,
      BATCH_MS: 50,
      RETAIN_EVENTS: 100_000,
      RETAIN_BYTES: 128 * 2 ** 20,
      RETAIN_SECONDS: 86_400,
      UPSTREAM_SILENCE_SECONDS: 300,
      SUBSCRIBER_STALL_SECONDS: 60,
      FOLLOW_LINGER_SECONDS: 60,
      OVERVIEW: true,
    });
  });

  it("allow no other origin when the list is empty", () => {
    expect(settingsOf({ ALLOWED_ORIGINS: "" }).ALLOWED_ORIGINS).toEqual([]);
  });

  it("read lists and numbers as people type them", () => {
    expect(
      settingsOf({
        PUBLIC_STREAMS: " demo, news-*,\n",
        ALLOWED_ORIGINS: ["https://App.example:443/"],
        RETAIN_EVENTS: "50 ",
      }),
    ).toMatchObject({
      PUBLIC_STREAMS: ["demo", "news-*"],
      ALLOWED_ORIGINS: ["https://app.example"],
      RETAIN_EVENTS: 50,
    });
  });

  it.each([
    { RETAIN_EVENTS: "1,000" },
    { ALLOWED_ORIGINS: "app.example" },
    { PUBLIC_STREAMS: "a*b" },
    { RETAIN_SECONDS: true },
    { TRANSCRIPT_SECONDS: "a year" },
    { TRANSCRIPT_SECONDS: 60 },
    { TRANSCRIPT_BYTES: 0 },
    { LOCATION_HINT: "mars" },
    { BATCH_MS: false },
    { BATCH_MS: null },
  ])("name the fault in %j", (vars) => {
    expect(() => settingsOf(vars)).toThrow(Object.keys(vars)[0]);
  });
});

import { afterAll, beforeAll, expect, it } from "vitest";
import * as z from "zod";
import { azure } from "../support/frames.ts";
import { startRelay } from "../support/relay.ts";

let relay, operations;
beforeAll(async () => {
  relay = await startRelay({ UPSTREAMS: { a: { url: "http://127.0.0.1/unused", dialect: "responses" } } });
  const { paths } = (await relay.call("GET", "/openapi.json", undefined, {})).body;
  const entries = Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => [`${method.toUpperCase()} ${path}`, operation]),
  );
  operations = Object.fromEntries(entries);
});
afterAll(() => relay.stop());

const schemaOf = ({ content }) => z.fromJSONSchema(content["application/json"].schema);

it("describes every route", () => {
  const under = (method, ...routes) => routes.map((route) => `${method} /v1/streams/{id}${route}`);
  expect(Object.keys(operations).sort()).toEqual(
    [
      ...under("POST", "/runs", "/tool-outputs", "/cancel", "/ingest", "/publish", "/proxy/{upstream}/{path}"),
      ...under("GET", "", "/events", "/ws", "/history", "/stream", "/transcript"),
      ...under("DELETE", ""),
      ...under("GET", "/notes", "/round"),
      ...under("POST", "/notes", "/claim", "/queue", "/queue/fail"),
      ...["POST /v1/tokens", "GET /v1/upstreams", "GET /health"],
    ].sort(),
  );
  const parameters = operations["GET /v1/streams/{id}/events"].parameters.map(
    ({ name, schema }) => `${name}: ${schema.type ?? schema.anyOf.map((form) => form.const ?? form.type).join(" or ")}`,
  );
  expect(parameters.join(", ")).toBe(
    "id: string, kinds: array, after: string, compact: boolean or live, until: string, run: string, thread: string, subagents: boolean, raw: boolean, hello: boolean, named: boolean, Last-Event-ID: string",
  );
});

it.each([
  { stream: "a" },
  { stream: "a*", kinds: ["run"], ttl: 5 },
  {},
  { stream: "a b" },
  { stream: "a", ttl: 0 },
  { stream: "a", more: 1 },
])("agrees with the relay on the body %j", async (body) => {
  const accepted = (await relay.call("POST", "/v1/tokens", body)).status === 200;
  expect(schemaOf(operations["POST /v1/tokens"].requestBody).safeParse(body).success).toBe(accepted);
});

it.each([
  ["POST /v1/streams/{id}/ingest", azure().opening.join("")],
  ["GET /v1/streams/{id}"],
  ["GET /v1/streams/{id}/history"],
  ["POST /v1/tokens", { stream: "a" }],
  ["GET /v1/upstreams"],
  ["GET /health"],
])("describes the answer to %s", async (name, body?) => {
  const [method, path] = name.replace("{id}", "described").split(" ");
  const answer = await relay.call(method, path, body);
  expect(schemaOf(operations[name].responses[answer.status]).parse(answer.body)).toEqual(answer.body);
});

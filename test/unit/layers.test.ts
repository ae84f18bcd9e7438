import { globSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join, sep } from "node:path";
import { expect, it } from "vitest";
import { DIALECT_NAMES } from "../../src/relay/providers/registry.ts";

const RELAY = "normalize log upstream providers runs feeds formats reads fanout outbox objects http".split(" ");
const ORDER = ["base", "events", ...RELAY, "index.ts"];

const MAY_IMPORT = {
  ...Object.fromEntries(ORDER.map((layer, index) => [layer, ORDER.slice(0, index)])),
  client: ["events"],
  server: ["base", "events", "client", "objects", "http"],
  dashboard: ["events", "client"],
  cli: ["base", "events", "client", "server"],
};

const FILES = globSync("src/**/*.{ts,tsx}");
const read = (file) => readFileSync(file, "utf8");

const IMPORTS = FILES.flatMap((file) =>
  [...read(file).matchAll(/from "(\.[^"]+)"/g)].map(([, path]) => [file, join(dirname(file), path)]),
);

const layerOf = (path) => path.replace(join("src", "relay"), "src").split(sep)[1];
const providerOf = (path) =>
  layerOf(path) === "providers" && path.split(sep).length > 4 ? path.split(sep)[3] : undefined;

it("imports only in the order that docs/contributing.md gives", () => {
  expect(IMPORTS.length).toBeGreaterThan(100);
  expect(
    IMPORTS.filter(([file, target]) => ![layerOf(file), ...MAY_IMPORT[layerOf(file)]].includes(layerOf(target))),
  ).toEqual([]);
});

it("gives each provider one folder, which only the registry imports", () => {
  const folders = readdirSync("src/relay/providers").filter((name) => !name.endsWith(".ts"));
  expect(folders.toSorted()).toEqual(DIALECT_NAMES.toSorted());
  const intruders = IMPORTS.filter(([file, target]) => providerOf(target) && providerOf(target) !== providerOf(file));
  expect(new Set(intruders.map(([file]) => file))).toEqual(new Set([join("src/relay/providers/registry.ts")]));
});

/** Vendors, their APIs and their headers. "Responses" is also a plain word, so it counts as a name or a string. */
const PROVIDER =
  /azure|foundry|openai|anthropic|claude|gemini|google|x-goog|x-ms-|stainless|chat.?completions?|\ba2a\b|lang(graph|chain)/i;
const RESPONSES = /\w Responses\b|"responses"/;

/** These two are also formats that the relay writes. */
const CHAT_FORMAT = /ai.?sdk|ag.?ui\b/i;
const WRITES_FORMATS = ["formats", "reads", "http"];

it("names no provider in the relay outside providers/", () => {
  const files = FILES.filter((file) => RELAY.includes(layerOf(file)) && layerOf(file) !== "providers");
  expect(files.length).toBeGreaterThan(50);
  const named = files.flatMap((file) => {
    const patterns = WRITES_FORMATS.includes(layerOf(file))
      ? [PROVIDER, RESPONSES]
      : [PROVIDER, RESPONSES, CHAT_FORMAT];
    return patterns.flatMap((pattern) => pattern.exec(read(file))?.[0] ?? []).map((name) => `${file}: ${name}`);
  });
  expect(named).toEqual([]);
});

it("declares each type's name once", () => {
  const names = FILES.flatMap((file) => [...read(file).matchAll(/^(?:export )?(?:interface|type|class) (\w+)/gm)]);
  const counts = Map.groupBy(names, ([, name]) => name);
  expect([...counts].filter(([, found]) => found.length > 1).map(([name]) => name)).toEqual([]);
});

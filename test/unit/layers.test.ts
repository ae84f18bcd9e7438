import { globSync, readFileSync } from "node:fs";
import { dirname, join, sep } from "node:path";
import { expect, it } from "vitest";

const ORDER = "base events normalize dialects log upstream runs feeds formats fanout objects http index.ts".split(" ");

const MAY_IMPORT = {
  ...Object.fromEntries(ORDER.map((layer, index) => [layer, ORDER.slice(0, index)])),
  client: ["events"],
  server: ["base", "events", "client", "objects", "http"],
  dashboard: ["client"],
  demo: ["base", "events", "client"],
};

const layerOf = (path) => path.split(sep)[1];

it("imports only in the order that docs/contributing.md gives", () => {
  const imports = globSync("src/**/*.{ts,tsx}").flatMap((file) =>
    [...readFileSync(file, "utf8").matchAll(/from "(\.[^"]+)"/g)].map(([, path]) => [file, join(dirname(file), path)]),
  );
  expect(imports.length).toBeGreaterThan(100);
  expect(
    imports.filter(([file, target]) => ![layerOf(file), ...MAY_IMPORT[layerOf(file)]].includes(layerOf(target))),
  ).toEqual([]);
});

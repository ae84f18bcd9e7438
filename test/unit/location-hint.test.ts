// Local workerd has one location and ignores a hint, so this looks at what the runtime is asked for.

import { globSync, readFileSync } from "node:fs";
import { expect, it } from "vitest";
import { hubOf } from "../../src/relay/objects/env.ts";

const HUB = { getByName: (name, options) => [name, options.locationHint] };

it("asks for a Hub at LOCATION_HINT, or else anywhere", () => {
  expect(hubOf({ HUB, LOCATION_HINT: "weur" }, "a")).toEqual(["a", "weur"]);
  expect(hubOf({ HUB }, "a")).toEqual(["a", undefined]);
  expect(() => hubOf({ HUB, LOCATION_HINT: "europe" }, "a")).toThrow("LOCATION_HINT");
});

it("gets every Hub in that way, since the first call decides where it is made", () => {
  const callers = globSync("src/**/*.ts").filter((file) => /\bHUB\.get/.test(readFileSync(file, "utf8")));
  expect(callers).toEqual(["src/relay/objects/env.ts"]);
});

import { readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { itWorksInstalled, ROOT, run } from "./installed.ts";

describe("the package, installed from `npm pack`", () => {
  const installed = itWorksInstalled(async (sources) => {
    symlinkSync(join(ROOT, "node_modules"), join(sources, "node_modules"));
    await run(sources, "npm", "pack");
    return join(
      sources,
      readdirSync(sources).find((name) => name.endsWith(".tgz")),
    );
  });

  it("holds built files only, and none of the demo", () => {
    expect(readdirSync(installed).filter((name) => !/^(README\.md|LICENSE)$/.test(name))).toEqual([
      "dist",
      "package.json",
    ]);
    expect(readdirSync(join(installed, "dist"))).not.toContain("demo");
  });
});

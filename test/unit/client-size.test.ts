import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { build } from "esbuild";
import { describe, expect, it } from "vitest";

const ROOT = join(import.meta.dirname, "../..");

const { outputFiles, metafile } = await build({
  absWorkingDir: ROOT,
  stdin: { contents: 'export { subscribe } from "./src/client/index.ts";', resolveDir: ROOT },
  bundle: true,
  minify: true,
  format: "esm",
  metafile: true,
  write: false,
});

describe("a bundle of `subscribe`", () => {
  it("is under 5 KB, minified and gzipped", () => {
    expect(gzipSync(outputFiles[0].contents).length).toBeLessThan(5000);
  });

  it("takes nothing from the server or from another package", () => {
    const folders = Object.keys(metafile.inputs)
      .filter((path) => path !== "<stdin>")
      .map((path) => path.split("/").slice(0, 2).join("/"));
    expect(new Set(folders)).toEqual(new Set(["src/client", "src/events"]));
  });
});

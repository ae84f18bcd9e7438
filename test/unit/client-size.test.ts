import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { build } from "esbuild";
import { describe, expect, it } from "vitest";

const { outputFiles, metafile } = await build({
  absWorkingDir: join(import.meta.dirname, "../.."),
  entryPoints: ["src/client/index.ts"],
  bundle: true,
  minify: true,
  format: "esm",
  metafile: true,
  write: false,
});

describe("the client's bundle", () => {
  it("is under 5 KB, minified and gzipped", () => {
    expect(gzipSync(outputFiles[0].contents).length).toBeLessThan(5000);
  });

  it("takes nothing from the server or from another package", () => {
    const folders = Object.keys(metafile.inputs).map((path) => path.split("/").slice(0, 2).join("/"));
    expect(new Set(folders)).toEqual(new Set(["src/client", "src/events"]));
  });
});

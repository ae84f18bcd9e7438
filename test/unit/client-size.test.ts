import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { build } from "esbuild";
import { describe, expect, it } from "vitest";

const ROOT = join(import.meta.dirname, "../..");

const bundleOf = (name) =>
  build({
    absWorkingDir: ROOT,
    stdin: { contents: `export { ${name} } from "./src/client/index.ts";`, resolveDir: ROOT },
    bundle: true,
    minify: true,
    format: "esm",
    metafile: true,
    write: false,
  });

describe.each([
  ["subscribe", 5],
  ["connectChat", 10],
])("a bundle of `%s`", async (name, kilobytes) => {
  const { outputFiles, metafile } = await bundleOf(name);

  it(`is under ${kilobytes} KB, minified and gzipped`, () => {
    expect(gzipSync(outputFiles[0].contents).length).toBeLessThan(kilobytes * 1000);
  });

  it("takes nothing from the server or from another package", () => {
    const folders = Object.keys(metafile.inputs)
      .filter((path) => path !== "<stdin>")
      .map((path) => path.split("/").slice(0, 2).join("/"));
    expect(new Set(folders)).toEqual(new Set(["src/client", "src/events"]));
  });
});

// Bundles the dashboard into one HTML string, which the Worker imports as `#dashboard-page`. A string travels with
// the npm package, where static assets would need configuration in each Worker that uses it.
import { createHash } from "node:crypto";
import { mkdir, readFile, rename, writeFile } from "node:fs/promises";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";
import { build } from "esbuild";

const here = (path: string): URL => new URL(path, import.meta.url);

const OUTPUT = here("../../dist/dashboard/page.js");
const LIBRARIES = ["preact", "@preact/signals", "marked"];

async function bundle(entry: string): Promise<string> {
  const { outputFiles } = await build({
    entryPoints: [fileURLToPath(here(entry))],
    bundle: true,
    minify: true,
    format: "esm",
    target: ["chrome123", "firefox120", "safari17.5"],
    loader: { ".svg": "dataurl" },
    write: false,
  });
  return outputFiles.map((file) => file.text).join("");
}

/** The licences of the bundled libraries ask that their text travels with each copy. */
async function licenceOf(library: string): Promise<string> {
  const text = await readFile(here(`../../node_modules/${library}/LICENSE`), "utf8");
  return `<!-- ${library}\n\n${text}-->\n`;
}

const sha256 = (text: string): string => createHash("sha256").update(text).digest("base64");

/** Several builds can run at once, so a reader must never see half a file, nor a watcher a needless change. */
async function replace(file: URL, text: string): Promise<void> {
  if ((await readFile(file, "utf8").catch(() => "")) === text) return;
  const draft = new URL(`${file}.${process.pid}`);
  await mkdir(new URL(".", file), { recursive: true });
  await writeFile(draft, text);
  await rename(draft, file);
}

// esbuild escapes `</script`, but `<!--` also changes where an HTML parser ends an inline script.
const script = (await bundle("main.tsx")).replaceAll("<!--", "\\x3C!--");
const style = await bundle("styles/index.css");
const icon = encodeURIComponent(await readFile(here("icon.svg"), "utf8"));

const licences = await Promise.all(LIBRARIES.map(licenceOf));

const html = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Agent Stream Relay</title>
<link rel="icon" href="data:image/svg+xml,${icon}">
<style>${style}</style>
<body>
<noscript>The dashboard needs JavaScript.</noscript>
<script type="module">${script}</script>
${licences.join("")}`;

// Every start of the Worker reads this string, and few serve it.
const page = {
  gzipped: gzipSync(html, { level: 9 }).toString("base64"),
  scriptHash: sha256(script),
  styleHash: sha256(style),
};
await replace(OUTPUT, `export const page = ${JSON.stringify(page)};\n`);

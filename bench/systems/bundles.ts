import { execFileSync } from "node:child_process";
import { cpSync, existsSync, symlinkSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { build, type Plugin } from "esbuild";
import { tempFolder } from "../../harness/leftovers.ts";
import { type Bundle, bundleRelay, ROOT } from "../../harness/workerd.ts";

/** `agents` imports this module, which bare workerd lacks. No scenario sends mail. */
const withoutEmail: Plugin = {
  name: "without-email",
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /^cloudflare:email$/ }, ({ path }) => ({ path, namespace: "email" }));
    onLoad({ filter: /./, namespace: "email" }, () => ({ contents: "export class EmailMessage {}" }));
  },
};

/** Bundles a file of `workers/`. */
export async function buildWorker(file: string, alias?: Record<string, string>): Promise<string> {
  const { outputFiles } = await build({
    entryPoints: [join(import.meta.dirname, "workers", file)],
    bundle: true,
    write: false,
    format: "esm",
    conditions: ["workerd", "worker"],
    external: ["cloudflare:*", "node:*", "path"],
    mainFields: ["module", "main"],
    alias,
    plugins: [withoutEmail],
  });
  return outputFiles.map(({ text }) => text).join("");
}

export function bundledOnce(make: (readable: boolean) => Promise<Bundle>): (readable?: boolean) => Promise<Bundle> {
  const bundles = new Map<boolean, Promise<Bundle>>();
  return (readable = false) => {
    const bundle = bundles.get(readable) ?? make(readable);
    bundles.set(readable, bundle);
    return bundle;
  };
}

export async function withMeter(relay: Bundle): Promise<Bundle> {
  const file = join(tempFolder(), "relay.js");
  writeFileSync(file, relay.script);
  return { ...relay, script: await buildWorker("metered.ts", { relay: file }) };
}

/** Bundles a git revision or a folder of the project. It works on a copy, with the libraries that are installed here. */
export function bundleVersion(version: string): Promise<Bundle> {
  const copy = tempFolder();
  if (existsSync(join(version, "wrangler.toml"))) {
    cpSync(version, copy, { recursive: true, filter: (path) => !["node_modules", ".git"].includes(basename(path)) });
  } else execFileSync("tar", ["-x", "-C", copy], { input: archiveOf(version) });
  symlinkSync(join(ROOT, "node_modules"), join(copy, "node_modules"));
  return bundleRelay(undefined, { root: copy });
}

function archiveOf(revision: string): Buffer {
  try {
    return execFileSync("git", ["archive", "--end-of-options", revision], {
      cwd: ROOT,
      maxBuffer: 2 ** 28,
      stdio: "pipe",
    });
  } catch {
    throw new Error(`--against: "${revision}" is neither a git revision nor a folder with a wrangler.toml.`);
  }
}

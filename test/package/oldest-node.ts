import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { tempFolder } from "../../harness/leftovers.ts";
import { ROOT, run } from "./installed.ts";

/** The major version that `engines` promises. */
export const OLDEST_NODE = /\d+/.exec(JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8")).engines.node)[0];

/** Installs that Node from npm, whatever this machine has, and resolves with the folder to put first on the PATH. */
export async function installOldestNode() {
  const folder = tempFolder();
  const manifest = { dependencies: { node: OLDEST_NODE }, allowScripts: { node: true } };
  writeFileSync(join(folder, "package.json"), JSON.stringify(manifest));
  await run(folder, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund");
  return join(folder, "node_modules/.bin");
}

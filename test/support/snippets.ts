// The code blocks of the manual, so that tests can run them as they are written.

import { spawn } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { ROOT } from "../../harness/workerd.ts";

const LISTS = join(ROOT, "test/snippets");

/** Such a block only shows what the relay sends or how it is built, or it needs a Cloudflare account. */
const NOT_RUN = ["(sample)", "(deploys)"];

/** Each page's blocks, in order. `test/snippets` has a list for each page, with a line for each block. */
export const NAMES_BY_PAGE = Object.fromEntries(
  readdirSync(LISTS).map((file) => {
    const lines = readFileSync(join(LISTS, file), "utf8").trim().split("\n");
    const page = file === "README.txt" ? "README.md" : `docs/${file.replace(".txt", ".md")}`;
    return [page, lines.map((line) => (NOT_RUN.includes(line) ? undefined : line))];
  }),
);

export const blocksOf = (page) =>
  [...readFileSync(join(ROOT, page), "utf8").matchAll(/^```\w*\n(.*?)^```/gms)].map(([, code]) => code);

/** With `url`, that takes the place of the address at which the manual finds the relay. */
export function snippet(name, url?) {
  const [page, names] = Object.entries(NAMES_BY_PAGE).find(([, names]) => names.includes(name));
  const code = blocksOf(page)[names.indexOf(name)];
  return url ? code.replaceAll("localhost:8787", new URL(url).host) : code;
}

/** Runs a program until the test ends. The result gives what it has printed so far. */
export function runProgram(command, args, { env = {}, cwd = ROOT } = {}) {
  const child = spawn(command, args, { cwd, env: { ...process.env, ...env }, detached: true });
  let [output, isOver] = ["", false];
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (output += chunk));
  child.on("error", ({ message }) => (output += message)).on("close", () => (isOver = true));
  onTestFinished(() => void (isOver || process.kill(-child.pid)));
  return () => output;
}

/** Runs JavaScript or TypeScript in Node, with the package's exports taken from its source. */
export function runScript(code, env = {}) {
  const local = code.replace(/"agent-stream-relay\/(\w+)"/g, '"./src/$1/index.ts"');
  const flags = ["--experimental-eventsource", "--no-warnings", "--input-type=module-typescript"];
  return runProgram(process.execPath, [...flags, "--eval", local], { env });
}

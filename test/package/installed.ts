// What a user does with the package: install it in a project of their own, far from this checkout, and run it.
// The Workers and their configuration are the manual's own code blocks.
import { execFile } from "node:child_process";
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { Backend } from "../../demo/backend.ts";
import { startStandIn } from "../../demo/stand-in/index.ts";
import { snippet } from "../support/snippets.ts";
import { wranglerDev } from "../support/wrangler-dev.ts";

export const ROOT = join(import.meta.dirname, "../..");

export const KEY = "k".repeat(40);
const ANSWER = "Relayed by the installed package.";
const WORKERS = ["plain-worker", "mounted-worker", "rate-limit-worker"];
const INSTALL_MS = 600_000;
const { dependencies, devDependencies } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));

/** Resolves with the output. A failure shows it too, since `tsc` reports on stdout. */
export async function run(cwd, command, ...args) {
  const { stdout } = await promisify(execFile)(command, args, { cwd }).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout}`);
  });
  return stdout;
}

/** The files that a fresh clone would have, as they are now: nothing built and nothing installed. */
async function copySources(folder) {
  const files = await run(ROOT, "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard");
  for (const file of files.split("\0")) {
    if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(folder, file));
  }
}

/**
 * Declares the tests of an installed package. `publish` gets a folder with the sources and returns what to hand to
 * `npm install`. The result lets a caller add tests in the user's project.
 */
export function itWorksInstalled(publish) {
  const folder = mkdtempSync(join(tmpdir(), "relay-package-"));
  const project = join(folder, "project");
  let azure: Awaited<ReturnType<typeof startStandIn>>;

  beforeAll(async () => {
    azure = await startStandIn();
    await copySources(join(folder, "sources"));
    const spec = await publish(join(folder, "sources"));

    cpSync(join(import.meta.dirname, "reader.ts"), join(project, "reader.ts"));
    for (const name of [...WORKERS, "server-run"]) writeFileSync(join(project, `${name}.ts`), snippet(name));
    const types = "@cloudflare/workers-types";
    const own = {
      hono: dependencies.hono,
      [types]: devDependencies[types],
      "@types/node": devDependencies["@types/node"],
    };
    writeFileSync(join(project, "package.json"), JSON.stringify({ type: "module", dependencies: own }));
    await run(project, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", spec);

    const UPSTREAMS = JSON.stringify({ azure: azure.upstream, demo: azure.upstream });
    const vars = { RELAY_API_KEY: KEY, RELAY_TOKEN_SECRET: "s".repeat(40), UPSTREAMS, ...azure.secrets };
    const lines = Object.entries(vars).map(([name, value]) => `${name}='${value}'`);
    writeFileSync(join(project, ".dev.vars"), lines.join("\n"));
  }, INSTALL_MS);

  afterAll(async () => {
    await azure?.close();
    rmSync(folder, { recursive: true, force: true });
  });

  async function expectRelay(url, stream) {
    const agent = azure.addAgent([{ say: ANSWER }]);
    await new Backend(url, KEY, stream).start({ upstream: "azure", ...agent.start() });
    const script = `import { readRun } from "./reader.ts"; console.log(JSON.stringify(await readRun(...process.argv.slice(1))))`;
    const printed = await run(project, process.execPath, "--input-type=module", "-e", script, url, stream, KEY);
    expect(JSON.parse(printed)).toMatchObject([ANSWER, [{ status: "completed", parts: [{ text: ANSWER }] }]]);

    for (const address of [url, `${url}/`]) {
      const page = await fetch(address);
      expect(page.headers.get("content-security-policy")).toContain("default-src 'none'");
      expect(await page.text()).toContain("Waiting for the first run");
    }
  }

  /** Runs a Worker until the test ends, and resolves with its origin. */
  async function serve(worker, config = snippet("own-config")) {
    writeFileSync(join(project, "worker.ts"), snippet(worker));
    writeFileSync(join(project, "wrangler.toml"), config);
    const { url, stop } = await wranglerDev(project);
    onTestFinished(stop);
    return url;
  }

  it("is a whole relay, dashboard included, when a Worker only re-exports it", async () => {
    const url = await serve("plain-worker");
    await expectRelay(url, "plain");
    azure.addAgent([{ say: ANSWER }], { id: "asst_demo" });
    const flags = ["--env-file=.dev.vars", "--input-type=module", "-e"];
    expect(await run(project, process.execPath, ...flags, snippet("server-run", url))).toMatch(/run\.completed\n$/);
  });

  it("works under a prefix in a Hono app that has migrations, and leaves that app's routes alone", async () => {
    const config = snippet("own-config").replace(/^\[exports\].*?\n\n/ms, "");
    const origin = await serve(
      "mounted-worker",
      `${config}\n[[migrations]]\ntag = "v1"\n\n${snippet("own-migration")}`,
    );
    await expectRelay(`${origin}/relay`, "mounted");
    expect(await (await fetch(`${origin}/hello`)).text()).toBe("Your own route");
    expect((await fetch(`${origin}/health`)).status).toBe(404);
  });

  it("limits the rate of joins behind Cloudflare's binding", async () => {
    const url = await serve("rate-limit-worker", `${snippet("own-config")}\n${snippet("rate-limit-config")}`);
    const statuses = new Set();
    // The count starts again when a new minute begins, so the limit of 60 may have to be reached twice.
    for (let joins = 0; joins <= 120; joins++) statuses.add((await fetch(`${url}/v1/streams/any/history`)).status);
    expect([...statuses]).toEqual([401, 429]);
  });

  it.each([
    ["a Worker", `--lib esnext --types @cloudflare/workers-types --skipLibCheck ${WORKERS.join(".ts ")}.ts reader.ts`],
    ["a browser app", "--lib esnext,dom reader.ts"],
    ["a Node backend", "--lib esnext --types node server-run.ts"],
  ])("gives its types to %s", async (_, args) => {
    const tsc = join(ROOT, "node_modules/.bin/tsc");
    expect(await run(project, tsc, ...`--noEmit --strict --module nodenext ${args}`.split(" "))).toBe("");
  });

  return { project, serve, addAgent: (script) => azure.addAgent(script) };
}

import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseEnv, promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, it, vi } from "vitest";
import { Backend } from "../../demo/backend.ts";
import { runScript, snippet } from "../support/snippets.ts";

const ROOT = join(import.meta.dirname, "../..");
const PATIENCE = { timeout: 120_000, interval: 200 };
const OWN_VARS = `# Mine\nRELAY_TOKEN_SECRET=${"s".repeat(40)}\nUPSTREAMS='{"own":{"url":"http://127.0.0.1:9"}}'`;

// A copy, so that the test leaves the secrets and local storage of the checkout alone.
const folder = mkdtempSync(join(tmpdir(), "relay-start-"));
const read = (file) => readFileSync(join(folder, file), "utf8");
const started = [];

/** Runs a shell line in a process group of its own, as a terminal does. */
function run(line, env = {}) {
  const child = spawn("sh", ["-c", line], { cwd: folder, env: { ...process.env, ...env }, detached: true });
  const job = {
    output: "",
    exited: once(child, "close").then(([code]) => code),
    pid: child.pid,
    signal: (name) => process.kill(-child.pid, name),
    printed: (pattern) => vi.waitFor(() => expect(job.output).toMatch(pattern), PATIENCE),
  };
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (job.output += chunk));
  started.push(job);
  return job;
}

async function processesOf(job) {
  const { stdout } = await promisify(execFile)("ps", ["-A", "-o", "pgid=,stat=,comm="]);
  const rows = stdout.split("\n").map((row) => row.trim().split(/\s+/));
  return rows.filter(([group, state]) => Number(group) === job.pid && !state.startsWith("Z")).map((row) => row[2]);
}

async function listen(port) {
  const server = createServer();
  await once(server.listen(port, "127.0.0.1"), "listening");
  return { port: server.address().port, close: () => once(server.close(), "close") };
}

async function expectAllGone(job, port) {
  await job.exited;
  await vi.waitFor(async () => expect(await processesOf(job)).toEqual([]), PATIENCE);
  await (await listen(port)).close();
}

beforeAll(() => {
  for (const name of ["src", "demo", "examples", "package.json", "tsconfig.json", "wrangler.toml"]) {
    cpSync(join(ROOT, name), join(folder, name), {
      recursive: true,
      filter: (path) => !/\.dev\.vars|\.wrangler/.test(path),
    });
  }
  symlinkSync(join(ROOT, "node_modules"), join(folder, "node_modules"));
  writeFileSync(join(folder, ".dev.vars"), OWN_VARS);
});

afterAll(async () => {
  for (const job of started) if ((await processesOf(job)).length) job.signal("SIGKILL");
  rmSync(folder, { recursive: true, force: true });
});

describe("npm start", () => {
  let demo: ReturnType<typeof run>;
  let port: number;
  const key = () => parseEnv(read(".dev.vars")).RELAY_API_KEY;
  const backend = (stream) => new Backend(`http://localhost:${port}`, key(), stream);
  const printedLines = (pattern) => demo.output.match(pattern)[0];

  /** Waits until a run that starts from now on has completed. */
  async function expectAnotherRun() {
    const { log } = await vi.waitFor(() => backend("demo").request(""), PATIENCE);
    await vi.waitFor(async () => {
      const events = await backend("demo").history(`after=${log.cursor}&kinds=run.created,run.completed`);
      expect(events.map((event) => event.kind).join()).toContain("run.created,run.completed");
    }, PATIENCE);
  }

  it("names a busy port and how to choose another", async () => {
    const busy = await listen(0);
    port = busy.port;
    const refused = run(`npm start -- --port ${port}`);
    expect(await refused.exited).toBe(1);
    expect(refused.output).toContain(`Port ${port} is in use. Choose another: npm start -- --port`);
    await busy.close();
  });

  it("refuses a port that is no number", async () => {
    const refused = run("npm start", { PORT: "http" });
    expect(await refused.exited).toBe(1);
    expect(refused.output).toContain('The port must be a number up to 65535, not "http".');
  });

  it("prints a link that opens the dashboard", async () => {
    demo = run("npm start", { PORT: String(port) });
    await demo.printed(/asst_demo/);
    const link = printedLines(/http\S+#stream=demo/);
    expect(link).toBe(`http://localhost:${port}/#stream=demo`);
    expect((await fetch(link)).headers.get("content-type")).toContain("text/html");
  });

  it("prints a curl line that gets text, a tool call and a citation without a key", async () => {
    const curl = run(printedLines(/curl -N .*/));
    await curl.printed(/"kind":"run.completed"/);
    curl.signal("SIGINT");
    for (const part of ["message.delta", "run.requires_action", "url_citation"]) expect(curl.output).toContain(part);
  });

  it("prints lines that start a run on another stream, which is not public", async () => {
    const curl = run(printedLines(/\. \.\/\.dev\.vars\n.*/));
    await curl.exited;
    expect(curl.output).toContain('"stream":"mine"');
    await vi.waitFor(async () => expect(await backend("mine").state()).toBe("waiting"), PATIENCE);
    expect((await fetch(`http://localhost:${port}/v1/streams/mine/history`)).status).toBe(401);
  });

  it("fills the overview with streams that wait, have failed and have finished", async () => {
    const told = async () => (await backend("@overview").history()).map(({ data }) => `${data.stream} ${data.status}`);
    const wanted = ["booking-17 requires_action", "nightly-report failed", "support-4712 completed", "demo completed"];
    await vi.waitFor(async () => expect(await told()).toEqual(expect.arrayContaining(wanted)), PATIENCE);
  });

  it("adds the missing secret, keeps the user's settings and writes the demo into no file", async () => {
    expect(key()).toMatch(/^[0-9a-f]{64}$/);
    expect(read(".dev.vars")).toBe(`${OWN_VARS}\nRELAY_API_KEY=${key()}\n`);
    expect(read("wrangler.toml")).toBe(readFileSync(join(ROOT, "wrangler.toml"), "utf8"));
    expect(demo.output).not.toContain(key());
    const headers = { authorization: `Bearer ${key()}` };
    const { upstreams } = await (await fetch(`http://localhost:${port}/v1/upstreams`, { headers })).json();
    expect(upstreams.map(({ name }) => name).sort()).toEqual(["demo", "own"]);
  });

  it("passes `check`", async () => {
    const check = run(`node src/cli/main.ts check http://localhost:${port}`, { RELAY_API_KEY: key() });
    expect([await check.exited, check.output]).toEqual([0, expect.stringContaining("11 passed, 0 failed, 0 skipped")]);
  });

  it("goes on after a saved file reloads the Worker", async () => {
    appendFileSync(join(folder, "src/index.ts"), 'console.warn("The saved file is loaded.");\n');
    await demo.printed(/The saved file is loaded/);
    await expectAnotherRun();
  });

  it("leaves no process or port behind after Ctrl-C", async () => {
    expect(await processesOf(demo)).toContainEqual(expect.stringContaining("workerd"));
    await vi.waitFor(async () => expect(await backend("demo").state()).toBe("waiting"), PATIENCE);
    demo.signal("SIGINT");
    await expectAllGone(demo, port);
  });

  it("starts again over a run that was left waiting, with the same key", async () => {
    const before = read(".dev.vars");
    demo = run(`exec node demo/start.ts --port ${port}`);
    await demo.printed(/asst_demo/);
    await expectAnotherRun();
    expect(read(".dev.vars")).toBe(before);
  });

  it("stops everything when the signal reaches its own process alone", async () => {
    process.kill(demo.pid, "SIGINT");
    await expectAllGone(demo, port);
    expect(await demo.exited).toBe(0);
  });
});

describe("npm run example", () => {
  it("serves the chat page with no account, answers what is typed, and leaves nothing behind", async () => {
    const free = await listen(0);
    await free.close();
    const example = run(`npm run example -- --port ${free.port}`);
    await example.printed(/running on a stand-in agent.*http/s);
    const url = example.output.match(/http:\/\/localhost:\d+/)[0];
    expect(await (await fetch(url)).text()).toContain("<title>Relay chat</title>");
    const body = JSON.stringify({
      id: "a",
      messages: [{ id: "u1", role: "user", parts: [{ type: "text", text: "Echo" }] }],
    });
    const answer = await fetch(`${url}/api/chat`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body,
    });
    expect(await answer.text()).toContain('"delta":"Echo"');
    await expect.poll(runScript(snippet("chat-over-ag-ui", url))).toMatch(/^It is \d+ °C and \w+ in Porto/);
    example.signal("SIGINT");
    await expectAllGone(example, free.port);
  });
});

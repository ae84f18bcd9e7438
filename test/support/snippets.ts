// The code blocks of the manual, so that tests can run them as they are written.

import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { ROOT } from "../../harness/workerd.ts";

/** A block that only shows what the relay sends, or how it is built. */
const SAMPLE = undefined;
/** A block that needs a Cloudflare account. */
const DEPLOYS = undefined;

/** Each page's blocks, in order. */
export const NAMES_BY_PAGE = {
  "README.md": ["npm-commands", "event-source", "web-socket", "curl-run", "first-upstream", DEPLOYS],
  "docs/api.md": ["run-body", "outputs-body", "publish-body"],
  "docs/architecture.md": [SAMPLE, "life-cycle-diagram"],
  "docs/chat-app.md": ["chat-worker", "chat-page", "chat-on-openai", "chat-over-ag-ui", "ai-sdk-backend"],
  "docs/client.md": ["client-loop", "client-callbacks", "client-transcript"],
  "docs/configuration.md": [
    ...["plain-worker", "mounted-worker", "own-config", "own-migration", "rate-limit-config", "rate-limit-worker"],
    SAMPLE,
  ],
  "docs/events.md": [SAMPLE],
  "docs/overview.md": ["overview-curl"],
  "docs/proxy.md": ["proxy-openai"],
  "docs/python.md": ["python-proxy", "python-token", "python-reader"],
  "docs/reading.md": [SAMPLE, "watching-use-chat"],
  "docs/server.md": ["server-run"],
  "docs/upstreams.md": [
    ...["azure-config", "azure-run", "responses-config", "responses-run", "chat-run", "anthropic-config"],
    ...["anthropic-run", "gemini-config", "gemini-run", "backends-config", "ai-sdk-run", "ag-ui-run"],
    ...["ingest-fetch", "ingest-curl", "feed-config"],
  ],
  "docs/webhooks.md": ["webhook-config", "webhook-secret", "webhook-receiver"],
};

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

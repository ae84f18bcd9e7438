#!/usr/bin/env node
// `npx agent-stream-relay check <url>`: the arguments, the signals and the exit code.

import { spawn } from "node:child_process";
import process from "node:process";
import { CheckReport } from "./report.ts";
import { runChecks } from "./run.ts";

const USAGE = `Usage: agent-stream-relay check <url> [--quick]

Tests the relay at <url> on a scratch stream, which it deletes. It calls no provider.
The relay's key is read from the environment variable RELAY_API_KEY.

  --quick  Skip the check that waits for the stream to fall asleep.`;

const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"];
const INTERRUPTED = 130;
const WEB_SOCKET_FLAG = "--experimental-websocket";

const args = process.argv.slice(2);
/** The variable holds several keys while one replaces another. */
const keys = (process.env.RELAY_API_KEY ?? "").split(",").flatMap((key) => key.trim() || []);
const report = new CheckReport(process.stdout, keys);

function faultIn(url: string): string | undefined {
  const address = URL.canParse(url) ? new URL(url) : undefined;
  if (!address || !/^https?:$/.test(address.protocol))
    return "The relay's address must begin with https:// or http://.";
  if (address.username || address.password) return "The relay's address must not hold a name or a password.";
  if (keys.length === 0) return "RELAY_API_KEY is not set. Put the relay's key into that environment variable.";
  return undefined;
}

/** Node 20 has its WebSocket behind a flag, so the command runs itself again with that. */
function runWithWebSocket(): Promise<number> {
  const flags = [...process.execArgv, WEB_SOCKET_FLAG, "--no-warnings"];
  const child = spawn(process.execPath, [...flags, ...process.argv.slice(1)], { stdio: "inherit" });
  for (const signal of SIGNALS) process.on(signal, () => child.kill(signal));
  return new Promise((resolve) => child.on("exit", (code) => resolve(code ?? 1)));
}

async function main(): Promise<number> {
  const [command, url, ...extra] = args.filter((arg) => arg !== "--quick");
  const wantsHelp = args.includes("--help") || args.includes("-h");
  if (wantsHelp || command !== "check" || !url || extra.length > 0) {
    report.say(...USAGE.split("\n"));
    return wantsHelp ? 0 : 1;
  }
  const fault = faultIn(url);
  if (fault) {
    report.say(fault);
    return 1;
  }
  const canGetWebSocket =
    process.allowedNodeEnvironmentFlags.has(WEB_SOCKET_FLAG) && !process.execArgv.includes(WEB_SOCKET_FLAG);
  if (typeof WebSocket === "undefined" && canGetWebSocket) return runWithWebSocket();

  // A signal ends the checks and not the process, which still has the scratch stream to delete.
  const interruption = new AbortController();
  for (const signal of SIGNALS) process.on(signal, () => interruption.abort());
  process.stdout.on("error", () => interruption.abort());
  await runChecks({ url, key: keys[0] ?? "", isQuick: args.includes("--quick"), signal: interruption.signal }, report);
  if (interruption.signal.aborted) return INTERRUPTED;
  return report.hasFailed ? 1 : 0;
}

const code = await main();
// A socket that a faulty network holds open must not keep the process alive.
process.stdout.write("", () => process.exit(code));

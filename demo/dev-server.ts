import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { obj, parseJson } from "../src/base/json.ts";
import { quote } from "../src/base/text.ts";

const WRANGLER = join(import.meta.dirname, "../node_modules/wrangler/bin/wrangler.js");

/** Wrangler would otherwise report usage, look for updates and fetch sample request data. */
const OFFLINE = { WRANGLER_SEND_METRICS: "false", WRANGLER_HIDE_BANNER: "true", CLOUDFLARE_CF_FETCH_ENABLED: "false" };

const TROUBLE_BY_CODE: Record<string, string> = { EADDRINUSE: "is in use", EACCES: "needs more privileges" };

export interface DevServer {
  /** Resolves with the port once the Worker is served. */
  listening: Promise<number>;
  exited: Promise<unknown>;
  stop(): void;
}

export function readPort(): number {
  const { port = process.env.PORT || "8787" } = parseArgs({ options: { port: { type: "string" } } }).values;
  if (/^\d+$/.test(port) && Number(port) < 2 ** 16) return Number(port);
  throw new Error(`The port must be a number up to 65535, not ${quote(port)}.`);
}

export async function checkPort(port: number, command = "npm start"): Promise<void> {
  // `localhost` is either address, and a machine may lack the second.
  for (const host of ["127.0.0.1", "::1"]) {
    const probe = createServer();
    try {
      await once(probe.listen(port, host), "listening");
      await once(probe.close(), "close");
    } catch (error) {
      const trouble = TROUBLE_BY_CODE[String(obj(error).code)];
      if (trouble) throw new Error(`Port ${port} ${trouble}. Choose another: ${command} -- --port ${port + 1}`);
    }
  }
}

/** Runs `wrangler dev`, which prints only warnings and errors. `vars` win over those in files. */
export function startDevServer(port: number, vars: Record<string, string>, flags: string[] = []): DevServer {
  const args = [
    ...["dev", `--port=${port}`, "--log-level=warn", "--show-interactive-dev-session=false", ...flags],
    ...Object.entries(vars).map(([name, value]) => `--var=${name}:${value}`),
  ];
  const child = spawn(process.execPath, [WRANGLER, ...args], {
    env: { ...process.env, ...OFFLINE },
    stdio: ["ignore", "inherit", "inherit", "ipc"],
  });
  const listening = new Promise<number>((resolve) => {
    child.on("message", (message) => {
      const { event, port } = obj(parseJson(String(message)).value);
      if (event === "DEV_SERVER_READY") resolve(Number(port));
    });
  });
  return { listening, exited: once(child, "exit"), stop: () => child.kill() };
}

/** A signal to this process stops the server, and the server's end is this process's. */
export function tieToProcess(server: DevServer): { isStopping: boolean; stop(): void } {
  const tie = {
    isStopping: false,
    stop(): void {
      tie.isStopping = true;
      server.stop();
    },
  };
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, tie.stop);
  void server.exited.then(() => (tie.isStopping ? process.exit() : quit("`wrangler dev` has stopped.")));
  return tie;
}

export function quit(message: string): never {
  console.error(message);
  process.exit(1);
}

import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { join } from "node:path";
import { obj, parseJson } from "../base/json.ts";

const WRANGLER = join(import.meta.dirname, "../../node_modules/wrangler/bin/wrangler.js");

/** Wrangler would otherwise report usage, look for updates and fetch sample request data. */
const OFFLINE = { WRANGLER_SEND_METRICS: "false", WRANGLER_HIDE_BANNER: "true", CLOUDFLARE_CF_FETCH_ENABLED: "false" };

const TROUBLE_BY_CODE: Record<string, string> = { EADDRINUSE: "is in use", EACCES: "needs more privileges" };

export interface DevServer {
  /** Resolves with the port once the Worker is served. */
  listening: Promise<number>;
  exited: Promise<unknown>;
  stop(): void;
}

export async function checkPort(port: number): Promise<void> {
  // `localhost` is either address, and a machine may lack the second.
  for (const host of ["127.0.0.1", "::1"]) {
    const probe = createServer();
    try {
      await once(probe.listen(port, host), "listening");
      await once(probe.close(), "close");
    } catch (error) {
      const trouble = TROUBLE_BY_CODE[String(obj(error).code)];
      if (trouble) throw new Error(`Port ${port} ${trouble}. Choose another: npm start -- --port ${port + 1}`);
    }
  }
}

/** Runs `wrangler dev`, which prints only warnings and errors. `vars` win over those in files. */
export function startDevServer(port: number, vars: Record<string, string>): DevServer {
  const args = [
    ...["dev", `--port=${port}`, "--log-level=warn", "--show-interactive-dev-session=false"],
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

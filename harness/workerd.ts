import { execFile, spawn } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import { promisify } from "node:util";
import { own, removeFolder, tempFolder } from "./leftovers.ts";

export const ROOT = join(import.meta.dirname, "..");
const require = createRequire(import.meta.url);
const BINARY: string = require("workerd").default;
const KEPT_LOG_CHARS = 64 * 1024;

export interface Bundle {
  script: string;
  compatibilityDate: string;
  compatibilityFlags: string[];
  objects: { name: string; class_name: string }[];
  vars: Record<string, unknown>;
}

export interface WorkerdOptions {
  /** Variables and secrets, on top of those in the Wrangler configuration. */
  vars?: Record<string, unknown>;
  inspector?: boolean;
  /** The folder under which the objects are stored, if not the temporary one. */
  storageIn?: string;
}

export interface Workerd {
  readonly url: string;
  /** Changes with each restart. */
  readonly pid: number;
  /** The DevTools WebSocket, if `inspector` was asked for. */
  readonly inspectorUrl: string | undefined;
  /** The end of what the process printed, across restarts. */
  logs(): string;
  /** Sends SIGKILL and waits for the process to end. Storage stays. */
  kill(): Promise<void>;
  /** Kills the process if it still runs, then starts it on the same port and storage. */
  restart(): Promise<void>;
  /** Kills the process and removes its storage. */
  stop(): Promise<void>;
}

/** The relay as `wrangler deploy` uploads it. `entry` replaces the configuration's `main`, and `root` this project. */
export async function bundleRelay(entry?: string, { root = ROOT, readable = false } = {}): Promise<Bundle> {
  const folder = tempFolder();
  const args = ["deploy", ...(entry ? [entry] : []), "--config=wrangler.toml", "--dry-run", "--outdir", folder];
  if (readable) args.push("--minify=false");
  await promisify(execFile)(process.execPath, [join(ROOT, "node_modules/wrangler/bin/wrangler.js"), ...args], {
    cwd: root,
    env: { ...process.env, WRANGLER_SEND_METRICS: "false", WRANGLER_HIDE_BANNER: "true", WRANGLER_LOG_PATH: folder },
  });
  const file = readdirSync(folder).find((name) => name.endsWith(".js"));
  if (!file) throw new Error("`wrangler deploy --dry-run` wrote no script.");
  const script = readFileSync(join(folder, file), "utf8");
  removeFolder(folder);
  return { script, ...deployment(root) };
}

/** What wrangler.toml says about the runtime. */
export function deployment(root = ROOT): Omit<Bundle, "script"> {
  // Loading Wrangler takes a second or two, which each test file would pay if it were imported.
  const { unstable_readConfig }: typeof import("wrangler") = require("wrangler");
  const config = unstable_readConfig({ config: join(root, "wrangler.toml") });
  if (!config.compatibility_date) throw new Error("wrangler.toml has no compatibility_date.");
  return {
    compatibilityDate: config.compatibility_date,
    compatibilityFlags: config.compatibility_flags,
    objects: config.durable_objects.bindings,
    vars: config.vars,
  };
}

/**
 * Runs a bundle on workerd itself, without the proxy that `wrangler dev` puts in front.
 *
 *     const relay = await startWorkerd(await bundleRelay(), { vars: { RELAY_API_KEY: key } });
 */
export async function startWorkerd(
  bundle: Bundle,
  { vars, inspector, storageIn }: WorkerdOptions = {},
): Promise<Workerd> {
  const folder = tempFolder(storageIn);
  mkdirSync(join(folder, "storage"));
  writeFileSync(join(folder, "worker.js"), bundle.script);
  writeFileSync(join(folder, "config.capnp"), capnpConfig({ ...bundle, vars: { ...bundle.vars, ...vars } }));
  let logs = "";

  async function launch(port: number) {
    const args = ["serve", "config.capnp", `--socket-addr=http=127.0.0.1:${port}`, "--control-fd=3"];
    if (inspector) args.push("--inspector-addr=127.0.0.1:0");
    const child = spawn(BINARY, args, { cwd: folder, stdio: ["ignore", "pipe", "pipe", "pipe"] });
    const kill = own(child);
    for (const output of [child.stdout, child.stderr]) {
      output?.on("data", (chunk) => {
        logs = (logs + chunk).slice(-KEPT_LOG_CHARS);
      });
    }
    const ports: Record<string, number> = {};
    for await (const line of createInterface(child.stdio[3] as Readable)) {
      const message = JSON.parse(line);
      ports[message.event] = message.port;
      if (ports.listen && (!inspector || ports["listen-inspector"])) {
        return { pid: child.pid as number, port: ports.listen, inspectorPort: ports["listen-inspector"], kill };
      }
    }
    await kill();
    throw new Error(`workerd did not start:\n${logs}`);
  }

  let current = await launch(0);
  return {
    url: `http://127.0.0.1:${current.port}`,
    get pid() {
      return current.pid;
    },
    get inspectorUrl() {
      return inspector ? `ws://127.0.0.1:${current.inspectorPort}/main` : undefined;
    },
    logs: () => logs,
    kill: () => current.kill(),
    async restart() {
      await current.kill();
      current = await launch(current.port);
    },
    async stop() {
      await current.kill();
      removeFolder(folder);
    },
  };
}

function capnpConfig({ compatibilityDate, compatibilityFlags, objects, vars }: Bundle): string {
  const text = JSON.stringify;
  const bindings = [
    ...objects.map(({ name, class_name }) => `(name = ${text(name)}, durableObjectNamespace = ${text(class_name)})`),
    ...Object.entries(vars).map(([name, value]) => `(name = ${text(name)}, json = ${text(JSON.stringify(value))})`),
  ];
  const namespaces = objects.map(
    ({ class_name }) => `(className = ${text(class_name)}, uniqueKey = ${text(class_name)}, enableSql = true)`,
  );
  return `using Workerd = import "/workerd/workerd.capnp";
const config :Workerd.Config = (
  sockets = [(name = "http", http = (), service = "main")],
  services = [
    (name = "main", worker = (
      modules = [(name = "worker.js", esModule = embed "worker.js")],
      compatibilityDate = ${text(compatibilityDate)},
      compatibilityFlags = ${text(compatibilityFlags)},
      bindings = [${bindings.join(", ")}],
      durableObjectNamespaces = [${namespaces.join(", ")}],
      durableObjectStorage = (localDisk = "storage"),
      globalOutbound = "loopback",
    )),
    (name = "storage", disk = (path = "storage", writable = true)),
    (name = "loopback", network = (allow = ["127.0.0.0/8", "::1/128"])),
  ],
);
`;
}

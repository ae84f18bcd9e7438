import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { own, removeFolder, tempFolder } from "../../harness/leftovers.ts";
import { type Launch, type Server, type System, socketPublisher } from "./system.ts";

// Debian keeps nginx where only root's PATH looks.
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
const nginxBuild = spawnSync("nginx", ["-V"], { env, encoding: "utf8" }).stderr ?? "";
const modulePath = `${/--modules-path=(\S+)/.exec(nginxBuild)?.[1]}/ngx_nchan_module.so`;

/** The versions of Nchan, as Debian's package manager knows it, and of nginx. */
export function nchanVersion(): string | undefined {
  if (!existsSync(modulePath)) return undefined;
  const listing = spawnSync("dpkg-query", ["--show", "libnginx-mod-nchan"], { encoding: "utf8" }).stdout ?? "";
  const version = /\d+\.\d+\.\d+/.exec(listing)?.[0] ?? "of unknown version";
  return `Nchan ${version} on nginx ${/nginx\/(\S+)/.exec(nginxBuild)?.[1]}`;
}

const config = (port: number): string => `
load_module ${modulePath};
daemon off;
pid nginx.pid;
error_log stderr crit;
worker_processes 1;
events { worker_connections 16384; }
http {
  access_log off;
  ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((use) => `${use}_temp_path temp;`).join(" ")}
  client_max_body_size 8m;
  nchan_message_buffer_length 10000;
  server {
    listen 127.0.0.1:${port} backlog=4096;
    location = /subscribe { nchan_subscriber; nchan_channel_id $arg_stream; }
    location = /publish { nchan_publisher; nchan_channel_id $arg_stream; }
    location = /pid { return 200 $pid; }
  }
}`;

async function freePort(): Promise<number> {
  await using server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  return (server.address() as AddressInfo).port;
}

/** Waits for the worker process, which does all the work and is not the one that was spawned. */
async function workerPid(url: string): Promise<number> {
  for (let attempt = 0; attempt < 100; attempt++) {
    const response = await fetch(`${url}/pid`).catch(() => sleep(50));
    if (response) return Number(await response.text());
  }
  throw new Error("nginx did not start.");
}

async function start({ streams }: Launch): Promise<Server> {
  const folder = tempFolder();
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  writeFileSync(join(folder, "nginx.conf"), config(port));
  // In a process group of their own, master and worker can be killed together.
  const master = spawn("nginx", ["-p", folder, "-c", "nginx.conf"], { env, detached: true, stdio: "inherit" });
  const kill = own(master, () => process.kill(-(master.pid as number), "SIGKILL"));
  return {
    pid: await workerPid(url),
    url: (_transport, stream) => `${url}/subscribe?stream=${stream}`,
    publish: await socketPublisher(streams, (stream) => `${url}/publish?stream=${stream}`),
    async [Symbol.asyncDispose]() {
      await kill();
      removeFolder(folder);
    },
  };
}

export const nchan: System = {
  label: "Nchan",
  transports: ["sse", "ws"],
  missing: () => (existsSync(modulePath) ? undefined : "it needs nginx-light and libnginx-mod-nchan (Debian's names)"),
  start,
};

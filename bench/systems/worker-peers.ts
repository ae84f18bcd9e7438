import { join } from "node:path";
import { build } from "esbuild";
import { deployment, startWorkerd } from "../../harness/workerd.ts";
import { type Server, type System, socketPublisher } from "./system.ts";

/** Runs a file of `workers/` on the relay's workerd, with the relay's compatibility date. */
async function startWorker(file: string, paths: { subscribe: string; publish: string }): Promise<Server> {
  const { outputFiles } = await build({
    entryPoints: [join(import.meta.dirname, "workers", file)],
    bundle: true,
    write: false,
    format: "esm",
    conditions: ["workerd", "worker"],
    external: ["cloudflare:*"],
  });
  const script = outputFiles.map(({ text }) => text).join("");
  const workerd = await startWorkerd({ ...deployment(), script, objects: [{ name: "ROOM", class_name: "Room" }] });
  return {
    pid: workerd.pid,
    url: () => workerd.url + paths.subscribe,
    publish: await socketPublisher(workerd.url + paths.publish),
    [Symbol.asyncDispose]: workerd.stop,
  };
}

export const partyserver: System = {
  label: "partyserver",
  transports: ["ws"],
  start: () => startWorker("partyserver.ts", { subscribe: "/parties/room/bench", publish: "/parties/room/bench" }),
};

export const streamSse: System = {
  label: "Hono streamSSE",
  transports: ["sse"],
  start: () => startWorker("stream-sse.ts", { subscribe: "/events", publish: "/publish" }),
};

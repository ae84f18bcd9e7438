import { setTimeout as sleep } from "node:timers/promises";
import { deployment, startWorkerd } from "../../harness/workerd.ts";
import { buildWorker } from "./bundles.ts";
import { forEachStream, type Subject, type System, socketPublisher } from "./system.ts";
import { startUpstream } from "./upstream.ts";

const READ_SECONDS = 10;

/** A file of `workers/`, with the relay's compatibility date. */
const bundleOf = async (file: string) => ({
  ...deployment(),
  script: await buildWorker(file),
  objects: [{ name: "ROOM", class_name: "Room" }],
});

/** A Worker that forwards what its publisher sends. A stream's number follows each path. */
function forwarder(file: string, paths: { subscribe: string; publish: string }): Pick<System, "start"> {
  return {
    async start({ streams }) {
      const workerd = await startWorkerd(await bundleOf(file));
      return {
        pid: workerd.pid,
        url: (_transport, stream) => workerd.url + paths.subscribe + stream,
        publish: await socketPublisher(streams, (stream) => workerd.url + paths.publish + stream),
        [Symbol.asyncDispose]: workerd.stop,
      };
    },
  };
}

export const partyserver: System = {
  label: "partyserver",
  transports: ["ws"],
  ...forwarder("partyserver.ts", { subscribe: "/parties/room/", publish: "/parties/room/" }),
};

export const streamSse: System = {
  label: "Hono streamSSE",
  transports: ["sse"],
  ...forwarder("stream-sse.ts", { subscribe: "/events?", publish: "/publish?" }),
};

/** The least that anything on Cloudflare can spend on an upstream's event. */
export const reader: System = {
  label: "an object that only reads",
  transports: ["sse"],
  async start({ streams }) {
    const upstream = await startUpstream();
    const workerd = await startWorkerd(await bundleOf("reader.ts"));
    const bytesRead = async (query = ""): Promise<number> => Number(await (await fetch(workerd.url + query)).text());
    await forEachStream(streams, (stream) => bytesRead(`?upstream=${upstream.url("sse", stream)}`));
    return {
      pid: workerd.pid,
      url: () => workerd.url,
      publish: upstream.publish,
      async hasRead() {
        const deadline = performance.now() + READ_SECONDS * 1000;
        while ((await bytesRead()) < upstream.written) {
          if (performance.now() > deadline) throw new Error(`stopped ${READ_SECONDS} s after the last write`);
          await sleep(20);
        }
      },
      async [Symbol.asyncDispose]() {
        await workerd.stop();
        await upstream[Symbol.asyncDispose]();
      },
    };
  },
};

/** The least that a Worker with an object can spend on starting. */
export const tenLines: Subject = {
  label: "a ten-line Worker",
  bundle: () => bundleOf("ten-lines.ts"),
};

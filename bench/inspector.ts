import { once } from "node:events";
import type { Profiler } from "node:inspector";
import { setTimeout as sleep } from "node:timers/promises";
import { WebSocket } from "ws";
import type { Workerd } from "../harness/workerd.ts";
import { Calls } from "./calls.ts";
import { MB } from "./usage.ts";

const HEAP_SAMPLE_MS = 500;

interface HeapUsage {
  usedSize: number;
  embedderHeapUsedSize: number;
  /** ArrayBuffers and external strings. */
  backingStorageSize: number;
}

/** DevTools for a Worker's isolate. On local workerd, the Worker and all its objects share that one isolate. */
export class Inspector {
  #calls = new Calls();
  #socket: WebSocket;
  #workerUrl: string;

  /** Gives nothing for a process that was started without an inspector. */
  static async attach({ inspectorUrl, url }: Workerd): Promise<Inspector | undefined> {
    if (!inspectorUrl) return undefined;
    const socket = new WebSocket(inspectorUrl);
    await once(socket, "open");
    return new Inspector(socket, url);
  }

  private constructor(socket: WebSocket, workerUrl: string) {
    this.#socket = socket;
    this.#workerUrl = workerUrl;
    socket.on("message", (message) => {
      const { id, result, error } = JSON.parse(String(message));
      this.#calls.answer(id, result, error?.message);
    });
    for (const event of ["error", "close"]) socket.on(event, () => this.#calls.end("The inspector disconnected."));
  }

  /** The megabytes that survive a full collection, plus what a busy isolate allocates just after it. */
  async liveHeap(): Promise<number> {
    const collected = this.#send("HeapProfiler.collectGarbage").then(() => true);
    // workerd runs the collection only when something next enters the isolate.
    while (!(await Promise.race([collected, sleep(10)]))) await (await fetch(`${this.#workerUrl}/health`)).text();
    const usage = await this.#send<HeapUsage>("Runtime.getHeapUsage");
    return (usage.usedSize + usage.embedderHeapUsedSize + usage.backingStorageSize) / MB;
  }

  /** The largest live heap among samples taken while `work` runs, and one at its end. */
  async peakHeap(work: Promise<unknown>, everyMs = HEAP_SAMPLE_MS): Promise<number> {
    const finished = work.then(() => true);
    let peak = 0;
    for (let last = false; !last; ) {
      last = await Promise.race([finished, sleep(everyMs, false)]);
      peak = Math.max(peak, await this.liveHeap());
    }
    return peak;
  }

  async startProfile(): Promise<void> {
    await this.#send("Profiler.enable");
    await this.#send("Profiler.start");
  }

  async stopProfile(): Promise<Profiler.Profile> {
    return (await this.#send<Profiler.StopReturnType>("Profiler.stop")).profile;
  }

  #send<Result>(method: string): Promise<Result> {
    return this.#calls.make((id) => this.#socket.send(JSON.stringify({ id, method })));
  }
}

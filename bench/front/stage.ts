import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { finished } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { tempFolder } from "../../harness/leftovers.ts";
import { type Bundle, startWorkerd, type Workerd } from "../../harness/workerd.ts";
import { buildWorker } from "../systems/bundles.ts";
import { SECRETS } from "../systems/relay.ts";

/** The Worker and the objects, each in a process of its own, and a provider behind them. */
export interface SplitRelay extends AsyncDisposable {
  front: Workerd;
  objects: Workerd;
}

const chunkOf = (delta: object, finish_reason?: string): string =>
  `data: ${JSON.stringify({ id: "chat_1", object: "chat.completion.chunk", choices: [{ index: 0, delta, finish_reason }] })}\n\n`;

/** A provider. `/events/<n>` streams so many events, each in a write of its own, and `/files` counts what it is sent. */
async function provide(request: IncomingMessage, response: ServerResponse): Promise<void> {
  let bytes = 0;
  await finished(request.on("data", ({ length }) => (bytes += length)));
  const [, route, count] = request.url?.split("/") ?? [];
  if (route === "files") return void response.end(String(bytes));
  response.writeHead(200, { "content-type": "text/event-stream" });
  for (let left = Number(count); left > 0; left--) {
    response.write(chunkOf({ content: "word " }));
    await sleep(1);
  }
  response.end(`${chunkOf({}, "stop")}data: [DONE]\n\n`);
}

export async function startSplit(relay: Bundle, more: Record<string, unknown> = {}): Promise<SplitRelay> {
  await using parts = new AsyncDisposableStack();
  const provider = createServer(provide);
  await once(provider.listen(0, "127.0.0.1"), "listening");
  parts.defer(() => provider.close().closeAllConnections());

  const file = join(tempFolder(), "relay.js");
  writeFileSync(file, relay.script);
  const bundle = { ...relay, script: await buildWorker("../../front/split.js", { relay: file }) };
  // With a credential, every answer has to be searched for it.
  const url = `http://127.0.0.1:${(provider.address() as AddressInfo).port}`;
  const UPSTREAMS = { provider: { url, auth: { type: "bearer", secret: "PROVIDER_KEY" } } };
  const vars = { ...SECRETS, UPSTREAMS, PROVIDER_KEY: randomUUID(), ...more };
  const objects = await startWorkerd(bundle, { vars });
  parts.defer(objects.stop);
  const front = await startWorkerd(bundle, { vars: { ...vars, OBJECTS_URL: objects.url } });
  parts.defer(front.stop);
  const running = parts.move();
  return { front, objects, [Symbol.asyncDispose]: () => running.disposeAsync() };
}

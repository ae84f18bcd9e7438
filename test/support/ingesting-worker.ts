// A Worker that holds the relay, ingests SOURCE, and cancels the run at its first words.

import { createRelay } from "../../src/server/workerd.ts";

export { Edge, Hub } from "../../src/index.ts";

export default {
  async fetch({ url }, env) {
    const relay = createRelay(env);
    const source = url.endsWith("/function") ? (signal) => fetch(env.SOURCE, { signal }) : await fetch(env.SOURCE);
    const ingested = relay.ingest("own", source);
    for await (const _first of relay.subscribe("own", { kinds: ["message.delta"] })) break;
    await relay.cancel("own");
    return Response.json(await ingested);
  },
};

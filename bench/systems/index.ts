import { nchan } from "./nchan.ts";
import { relay } from "./relay.ts";
import { direct } from "./upstream.ts";
import { partyserver, streamSse } from "./worker-peers.ts";

export const SYSTEMS = { relay, nchan, partyserver, hono: streamSse, direct };

export type SystemName = keyof typeof SYSTEMS;

import { agents, chat, chatBatched } from "./chat-apps.ts";
import { nchan } from "./nchan.ts";
import { earlier, relay, unbatched } from "./relay.ts";
import { direct } from "./upstream.ts";
import { partyserver, reader, streamSse, tenLines } from "./worker-peers.ts";

const OURS = { relay, unbatched, chat, chatBatched };

export const SYSTEMS = { ...OURS, earlier, agents, reader, nchan, partyserver, hono: streamSse, direct, tenLines };

export type SystemName = keyof typeof SYSTEMS;

/** Whether a system is this version of the relay, which must never lose an event. */
export const isOurs = (name: SystemName): boolean => name in OURS;

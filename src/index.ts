export { app, app as default } from "./relay/http/app.ts";
export { Edge } from "./relay/objects/edge.ts";
export type { RelayEnv } from "./relay/objects/env.ts";
export { Hub } from "./relay/objects/hub.ts";

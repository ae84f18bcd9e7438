export { app, app as default } from "./http/app.ts";
export { Edge } from "./objects/edge.ts";
export type { RelayEnv } from "./objects/env.ts";
export { Hub } from "./objects/hub.ts";

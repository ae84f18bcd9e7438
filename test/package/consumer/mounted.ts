import { app as relay } from "agent-stream-relay";
import { Hono } from "hono";

export { Edge, Hub } from "agent-stream-relay";

export default new Hono().route("/relay", relay).get("/hello", (c) => c.text("The host's own route"));

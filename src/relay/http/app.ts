import { Hono } from "hono";
import { PatternRouter } from "hono/router/pattern-router";
import { RelayError } from "../../base/errors.ts";
import { logEvent } from "../../base/logger.ts";
import { settingsOf } from "../../base/settings.ts";
import { OVERVIEW_STREAM, STREAM_ID } from "../../base/stream-id.ts";
import { parseBody } from "../runs/command-bodies.ts";
import { authorize } from "./auth.ts";
import { dashboard } from "./dashboard.ts";
import { answerError } from "./errors.ts";
import { openApiDocument } from "./openapi.ts";
import { type Operation, type RelayContext, type RelayHono, readQuery, STREAM_PATH } from "./operation.ts";
import { forBrowsers } from "./origins.ts";
import { commands } from "./routes/commands.ts";
import { notes } from "./routes/notes.ts";
import { proxy } from "./routes/proxy.ts";
import { reads } from "./routes/reads.ts";
import { service } from "./routes/service.ts";
import { secretsOf } from "./secrets.ts";
import { isPower, type Rights } from "./tokens.ts";

const OPERATIONS = [...commands, ...reads, ...notes, proxy, ...service];

async function admit({ access }: Operation, c: RelayContext, stream: string | undefined): Promise<Rights> {
  if (stream === undefined || STREAM_ID.test(stream)) return authorize(c, stream ?? "", access);
  // No token can name such a stream, so its reader is better told about the id than about the token.
  if (access !== "read") await authorize(c, stream, access);
  throw new RelayError("bad_request", "A stream id has 1 to 128 characters, from A-Z a-z 0-9 . _ : and -.");
}

/** Whoever may read the overview may also see its status. */
async function admitToOverview({ access, method, path }: Operation, c: RelayContext): Promise<Rights> {
  if (method === "get") return authorize(c, OVERVIEW_STREAM, path === STREAM_PATH ? "read" : access);
  await authorize(c, OVERVIEW_STREAM, access);
  throw new RelayError("forbidden", `Only the relay writes to ${OVERVIEW_STREAM}. It can be read like any stream.`);
}

async function perform(operation: Operation, c: RelayContext): Promise<Response> {
  if (operation.access !== "open") {
    secretsOf(c.env);
    settingsOf(c.env);
  }
  const stream = operation.path.includes(":id") ? c.req.param("id") : undefined;
  c.set("rights", await (stream === OVERVIEW_STREAM ? admitToOverview(operation, c) : admit(operation, c, stream)));
  const query = operation.query && readQuery(c, operation.query);
  const body = operation.body && !operation.hubParses ? await parseBody(c.req.raw.body, operation.body) : undefined;
  const response = await operation.handle(c, { stream: stream ?? "", query, body });
  if (operation.method !== "get") logEvent("info", operation.id, { stream, status: response.status });
  return response;
}

/**
 * The relay's routes and dashboard.
 *
 * @example
 * const mine = new Hono().route("/relay", app);
 */
export const app: Hono<RelayHono> = new Hono({
  // The default router compiles all routes at the first request, which every start would pay for.
  router: new PatternRouter(),
});

for (const operation of OPERATIONS) {
  if (operation.access === "read" || isPower(operation.access)) app.use(operation.path, forBrowsers(operation.method));
  app.on(operation.method, operation.path, (c) => perform(operation, c));
}

for (const [path, operations] of Map.groupBy(OPERATIONS, (operation) => operation.path)) {
  const allowed = operations.map(({ method }) => method.toUpperCase()).join(", ");
  app.all(path, (c) => {
    c.header("allow", allowed);
    throw new RelayError("method_not_allowed", `This route takes ${allowed}.`);
  });
}

app.get("/openapi.json", (c) => c.json(openApiDocument(OPERATIONS, c.req.path.replace(/\/openapi\.json$/, ""))));
app.route("/", dashboard);
app.notFound((c) => answerError(new RelayError("not_found", "There is no such route. /openapi.json lists them."), c));
app.onError(answerError);

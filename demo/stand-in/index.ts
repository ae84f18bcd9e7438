import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import { messageOf } from "../../src/base/errors.ts";
import { isObject, type Json, obj, parseJson } from "../../src/base/json.ts";
import { Agent, type AgentOptions, keep } from "./agent.ts";
import { Entra } from "./entra.ts";
import { Project } from "./project.ts";
import type { Script, ScriptWriter } from "./script.ts";
import { gateway, invalid, Refusal } from "./wire.ts";

export type { Agent, Interruption, RecordedRequest } from "./agent.ts";
export { argumentsOf, type Script, type ScriptWriter, textsOf } from "./script.ts";
export { INSTRUCTIONS } from "./wire.ts";

const PROJECT_PATH = "/api/projects/demo";
const SECRET_NAME = "STAND_IN_CLIENT_SECRET";

export interface StandIn {
  /** The project's endpoint, as Azure's SDK takes it. */
  endpoint: string;
  entra: Entra;
  /** The entry for the relay's `UPSTREAMS`, and the Worker secret that the entry names. */
  upstream: Json;
  secrets: Record<string, string>;
  addAgent(script: Script | ScriptWriter, options?: AgentOptions): Agent;
  close(): Promise<void>;
}

/**
 * Starts a stand-in for the Azure AI Agents service and its Entra sign-in, on a free loopback port.
 *
 * @example
 * const azure = await startStandIn();
 * const vars = { UPSTREAMS: { azure: azure.upstream }, ...azure.secrets };
 * const agent = azure.addAgent([{ say: "Hello there." }], { paceMs: 30 });
 * agent.interrupt("cut", 5);
 * const bodyOfPostRuns = { upstream: "azure", ...agent.start() };
 */
export async function startStandIn(): Promise<StandIn> {
  const entra = new Entra();
  const project = new Project();
  const server = createServer((request, response) => {
    serve(entra, project, request, response).catch((error: unknown) => {
      const { status, body, headers } = refusalOf(error);
      if (response.headersSent) response.destroy();
      else sendJson(response, status, body, headers);
    });
  });
  // A client may send on an idle connection just as the server closes it, which would be a fault that nobody planned.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, "127.0.0.1"), "listening");

  const authority = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const endpoint = authority + PROJECT_PATH;
  const { tenantId, clientId, clientSecret } = entra;
  const auth = { type: "entra", tenantId, clientId, secret: SECRET_NAME, authority };
  return {
    endpoint,
    entra,
    upstream: { url: `${endpoint}?api-version=v1`, dialect: "azure-agents", auth },
    secrets: { [SECRET_NAME]: clientSecret },
    addAgent(script, options) {
      const agent = new Agent(script, options);
      project.agents.set(agent.id, agent);
      return agent;
    },
    async close() {
      server.close().closeAllConnections();
      for (const { runs } of project.agents.values()) for (const run of runs) if (!run.ended) run.cancel();
      await once(server, "close");
    },
  };
}

async function serve(entra: Entra, project: Project, request: IncomingMessage, response: ServerResponse) {
  const { method = "GET", headers } = request;
  const { pathname, searchParams } = new URL(request.url ?? "/", "http://127.0.0.1");
  const sent = await text(request);

  const tenantId = method === "POST" && /^\/([^/]+)\/oauth2\/v2\.0\/token$/.exec(pathname)?.[1];
  if (tenantId) return sendJson(response, 200, entra.grant(tenantId, new URLSearchParams(sent)));
  if (!pathname.startsWith(`${PROJECT_PATH}/`)) throw gateway(404, "Resource not found");

  const { value } = parseJson(sent);
  const asked = { method, path: pathname.slice(PROJECT_PATH.length), query: Object.fromEntries(searchParams) };
  const call = { ...asked, body: obj(value), response };
  const agent = project.agentOf(call);
  const record = { ...asked, ...(sent && { body: call.body }), status: 200, at: Date.now() };
  if (agent) keep(agent.requests, record);
  try {
    entra.authorize(headers.authorization);
    agent?.admit(method);
    if (sent && !headers["content-type"]?.startsWith("application/json")) throw invalid(415, "Send application/json.");
    if (sent && !isObject(value)) throw invalid(400, "The body of the request is not a JSON object.");
    const answer = project.answer(call);
    if (answer) sendJson(response, 200, answer);
  } catch (error) {
    record.status = refusalOf(error).status;
    throw error;
  }
}

const refusalOf = (error: unknown): Refusal => (error instanceof Refusal ? error : gateway(500, messageOf(error)));

function sendJson(response: ServerResponse, status: number, body: Json, headers?: Record<string, string>): void {
  response.writeHead(status, { "content-type": "application/json", ...headers }).end(JSON.stringify(body));
}

import type { ServerResponse } from "node:http";
import { type Json, list, obj, str } from "../../src/base/json.ts";
import { type Agent, keep } from "./agent.ts";
import type { Run } from "./run.ts";
import { clientMessage, gateway, invalid, newThread, type Resource } from "./wire.ts";

interface Thread {
  state: Resource;
  /** What clients wrote and the runs that answered, oldest first. */
  entries: ({ message: Resource; run?: undefined } | { run: Run })[];
  /** The agent of the latest run. */
  agent?: Agent;
}

export interface Call {
  method: string;
  path: string;
  query: Record<string, string>;
  body: Json;
  response: ServerResponse;
}

type Routed = Call & { params: Record<string, string | undefined> };

/** The JSON to answer with, or nothing if the response has become an event stream or is left open. */
type Answer = Json | undefined;

/** An Azure AI Foundry project: its agents, its threads and the routes of the threads API. */
export class Project {
  readonly agents = new Map<unknown, Agent>();
  readonly #threads: Thread[] = [];

  readonly #routes = Object.entries<(call: Routed) => Answer>({
    "POST /threads": ({ body }) => this.#createThread(body).state,
    "POST /threads/runs": (call) => this.#start(call),
    "POST /threads/:thread/runs": (call) => this.#start(call, this.#thread(call)),
    "POST /threads/:thread/runs/:run/submit_tool_outputs": (call) => this.#submit(call),
    "POST /threads/:thread/runs/:run/cancel": (call) => this.#cancel(call),
    "POST /threads/:thread/messages": (call) => addMessage(this.#thread(call), call.body),
    "GET /threads/:thread/runs/:run": (call) => this.#run(call).state,
    "GET /threads/:thread/runs/:run/steps": (call) => this.#page(call, this.#run(call).steps),
    "GET /threads/:thread/messages": (call) => this.#page(call, this.#messages(call)),
  }).map(([route, handle]) => {
    const [method, pathname] = route.split(" ");
    return { method, pattern: new URLPattern({ pathname }), handle };
  });

  answer(call: Call): Answer {
    for (const { method, pattern, handle } of this.#routes) {
      const match = method === call.method && pattern.exec({ pathname: call.path });
      if (match && call.query["api-version"]) return handle({ ...call, params: match.pathname.groups });
      if (match) throw gateway(400, "Missing required query parameter: api-version");
    }
    throw gateway(404, "Resource not found");
  }

  /** The agent that a request is about, if any. */
  agentOf({ path, body }: Call): Agent | undefined {
    return this.agents.get(body.assistant_id) ?? this.#findThread(path.split("/")[2])?.agent;
  }

  #createThread(options: Json): Thread {
    const thread: Thread = { state: newThread(), entries: [] };
    for (const message of list(options.messages)) addMessage(thread, message);
    keep(this.#threads, thread);
    return thread;
  }

  #start({ body, response }: Routed, existing?: Thread): Answer {
    if (!str(body.assistant_id)) throw invalid(400, "Missing required parameter: 'assistant_id'.");
    const agent = this.agents.get(body.assistant_id) ?? missing("assistant", body.assistant_id);
    const thread = existing ?? this.#createThread(obj(body.thread));
    const active = thread.entries.find(({ run }) => run && !run.ended)?.run;
    if (active) throw invalid(400, `Thread ${thread.state.id} already has an active run ${active.state.id}.`);

    for (const message of list(body.additional_messages)) addMessage(thread, message);
    const run = agent.newRun(thread.state.id, promptsOf(thread));
    thread.entries.push({ run });
    thread.agent = agent;
    if (body.stream === true) run.listener = agent.stream(response);
    if (!existing) run.listener?.("thread.created", JSON.stringify(thread.state));
    void run.play();
    return body.stream === true ? undefined : run.state;
  }

  #submit(call: Routed): Answer {
    const { body, response } = call;
    const run = this.#run(call);
    const { waiting, state } = run;
    if (!waiting) throw invalid(400, `Runs in status "${state.status}" do not accept tool outputs.`);

    const [key, field, type] = waiting.approval
      ? ["tool_approvals", "approve", "boolean"]
      : ["tool_outputs", "output", "string"];
    const given = list(body[key]);
    const ids = given.map((answer) => answer.tool_call_id);
    if (String(ids.toSorted()) !== String(waiting.ids.toSorted())) {
      throw invalid(400, `Expected ${key} for call_ids ${JSON.stringify(waiting.ids)}, got ${JSON.stringify(ids)}`);
    }
    const wrong = given.findIndex((answer) => typeof answer[field] !== type);
    if (wrong >= 0) throw invalid(400, `Invalid type for '${key}[${wrong}].${field}': expected a ${type}.`);

    if (body.stream === true) run.listener = this.agentOf(call)?.stream(response);
    waiting.resume(new Map(given.map((answer) => [answer.tool_call_id, answer[field]])));
    return body.stream === true ? undefined : state;
  }

  #cancel(call: Routed): Answer {
    const run = this.#run(call);
    if (run.ended) throw invalid(400, `Cannot cancel run with status '${run.state.status}'.`);
    const hangs = this.agentOf(call)?.hangsOnCancel;
    if (hangs !== "idle") run.cancel();
    return hangs ? undefined : run.state;
  }

  #messages(call: Routed): Resource[] {
    const all = this.#thread(call).entries.flatMap((entry) => (entry.run ? entry.run.messages : [entry.message]));
    return all.filter((message) => !call.query.run_id || message.run_id === call.query.run_id);
  }

  #page(call: Routed, oldestFirst: Resource[]): Answer {
    const { order = "desc", limit = "20", after } = call.query;
    if (!/^([1-9]\d?|100)$/.test(limit)) throw invalid(400, "Invalid 'limit': expected an integer from 1 to 100.");
    const items = order === "asc" ? oldestFirst : oldestFirst.toReversed();
    const rest = items.slice(items.findIndex((item) => item.id === after) + 1);
    const data = rest.slice(0, Math.min(Number(limit), this.agentOf(call)?.pageSize ?? Infinity));
    const [first_id = null, last_id = null] = [data[0]?.id, data.at(-1)?.id];
    return { object: "list", data, first_id, last_id, has_more: rest.length > data.length };
  }

  #findThread(id: string | undefined): Thread | undefined {
    return this.#threads.findLast((thread) => thread.state.id === id);
  }

  #thread({ params }: Routed): Thread {
    return this.#findThread(params.thread) ?? missing("thread", params.thread);
  }

  #run(call: Routed): Run {
    const id = call.params.run;
    return this.#thread(call).entries.find(({ run }) => run?.state.id === id)?.run ?? missing("run", id);
  }
}

function addMessage(thread: Thread, options: Json): Resource {
  if (!options.role || !options.content) throw invalid(400, "A message needs 'role' and 'content'.");
  const message = clientMessage(thread.state.id, options);
  thread.entries.push({ message });
  return message;
}

function promptsOf({ entries }: Thread): string[] {
  // A client may give a part's text as it is, where the service nests it.
  const textOf = ({ text }: Json): string => str(text) ?? str(obj(text).value) ?? "";
  return entries.flatMap((entry) =>
    !entry.run && entry.message.role === "user" ? [list(entry.message.content).map(textOf).join("")] : [],
  );
}

function missing(what: string, id: unknown): never {
  throw invalid(404, `No ${what} found with id '${id}'.`);
}

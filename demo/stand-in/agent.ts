import { type ServerResponse, STATUS_CODES } from "node:http";
import type { Json } from "../../src/base/json.ts";
import { type Listener, Run, type Timing } from "./run.ts";
import type { Script, ScriptWriter } from "./script.ts";
import { gateway, newId } from "./wire.ts";

export interface AgentOptions extends Partial<Timing> {
  id?: string;
  /** The most items in one page of a list, whatever `limit` asks for. */
  pageSize?: number;
}

export interface RecordedRequest {
  method: string;
  /** Below the project's URL, such as `/threads/runs`. */
  path: string;
  query: Record<string, string>;
  body?: Json;
  /** The status of the answer. */
  status: number;
  /** Milliseconds since 1970. */
  at: number;
}

const INTERRUPTIONS = {
  /** The connection closes in the middle of the body. */
  cut: (response: ServerResponse) => response.socket?.destroySoon(),
  /** The body ends in good order but too early, as it does behind some proxies. */
  end: (response: ServerResponse) => response.end(),
  /** The connection stays open and nothing more comes. */
  stall: () => {},
} as const;

export type Interruption = keyof typeof INTERRUPTIONS;

export interface RefusalPlan {
  status: number;
  /** Seconds. */
  retryAfter?: number;
  /** How many requests to refuse; one by default. */
  times?: number;
  /** Leaves requests with other methods alone. */
  method?: "GET" | "POST";
}

const KEPT = 5000;

/** Adds to a record and drops its oldest entry when it is full, so that the demo can run for days. */
export function keep<T>(record: T[], item: T): void {
  if (record.push(item) > KEPT) record.shift();
}

/** An agent with its own records and faults, so that tests which share a service can run at once. */
export class Agent {
  readonly id: string;
  readonly pageSize: number;
  readonly runs: Run[] = [];
  readonly requests: RecordedRequest[] = [];
  /** How many events its responses have carried, and how many of those responses were interrupted. */
  readonly sent = { events: 0, cut: 0, end: 0, stall: 0 };

  /** Set it to leave calls to cancel without an answer: after acting on them, or without. */
  hangsOnCancel?: "acting" | "idle";

  readonly #script: ScriptWriter;
  readonly #timing: Timing;
  #interruption?: { how: Interruption; at: number };
  #refusal?: RefusalPlan & { times: number };

  constructor(script: Script | ScriptWriter, options: AgentOptions = {}) {
    const { id = newId("asst"), pageSize = 100, paceMs = 0, lifeSeconds = 600 } = options;
    this.id = id;
    this.pageSize = pageSize;
    this.#script = typeof script === "function" ? script : () => script;
    this.#timing = { paceMs, lifeSeconds };
  }

  /** The `path` and `body` with which the relay's `POST /runs` starts this agent on a new thread. */
  start(prompt = "Hello"): { path: string; body: Json } {
    const thread = { messages: [{ role: "user", content: prompt }] };
    return { path: "/threads/runs", body: { assistant_id: this.id, thread } };
  }

  /** Interrupts one response after `events` more events, counted across tool rounds. The run goes on. */
  interrupt(how: Interruption, events = 0): void {
    this.#interruption = { how, at: this.sent.events + events };
  }

  /** Refuses the next requests about this agent, without acting on them. */
  refuse(plan: RefusalPlan): void {
    this.#refusal = { times: 1, ...plan };
  }

  /** Throws the refusal that is planned for a request, if there is one. */
  admit(method: string): void {
    const plan = this.#refusal;
    if (!plan || (plan.method ?? method) !== method || plan.times-- <= 0) return;
    const headers = plan.retryAfter === undefined ? undefined : { "retry-after": String(plan.retryAfter) };
    throw gateway(plan.status, `${STATUS_CODES[plan.status]}. Try again later.`, headers);
  }

  newRun(threadId: string, prompts: string[]): Run {
    const script = this.#script(prompts.at(-1) ?? "", prompts.slice(0, -1));
    const run = new Run(this.id, threadId, script, this.#timing);
    keep(this.runs, run);
    return run;
  }

  /** Turns the response into an event stream, and gives the function that writes to it. */
  stream(response: ServerResponse): Listener {
    response.writeHead(200, { "content-type": "text/event-stream; charset=utf-8" }).flushHeaders();
    let open = !this.#interrupts(response);
    return (event, data) => {
      if (!open || response.destroyed || this.#interrupts(response)) {
        open = false;
        return;
      }
      response.write(`event: ${event}\ndata: ${data}\n\n`);
      this.sent.events++;
      open = !this.#interrupts(response);
      if (open && event === "done") response.end();
    };
  }

  #interrupts(response: ServerResponse): boolean {
    const due = this.#interruption;
    if (!due || this.sent.events < due.at) return false;
    this.#interruption = undefined;
    this.sent[due.how]++;
    // Node holds writes back until the next tick, and they must leave first.
    setImmediate(INTERRUPTIONS[due.how], response);
    return true;
  }
}

import type { Json } from "../src/base/json.ts";
import type { Action, RelayEvent, ToolCall } from "../src/events/types.ts";

const TIMEOUT_MS = 20_000;

/** The relay answered, and not with a success. Any other error means that its answer is unknown. */
export class Refused extends Error {
  readonly status: number;
  readonly code: string | undefined;

  constructor(status: number, error?: { code: string; message: string }) {
    super(error?.message ?? `The relay answered ${status}.`);
    this.status = status;
    this.code = error?.code;
  }
}

/** The side of one stream that holds the key: it starts runs and answers their tool calls. */
export class Backend {
  readonly #url: string;
  readonly #key: string;

  constructor(relayUrl: string, key: string, stream: string) {
    this.#url = `${relayUrl}/v1/streams/${stream}`;
    this.#key = key;
  }

  async state(): Promise<string> {
    return (await this.request<{ upstream: { state: string } }>("")).upstream.state;
  }

  async start(run: Json, headers?: Record<string, string>): Promise<void> {
    await this.request("/runs", run, headers);
  }

  /** Answers the calls that the latest run waits for: it approves each, or asks `outputOf`. */
  async answer(outputOf: (call: ToolCall) => string): Promise<void> {
    const asked = (await this.history("after=run&kinds=run.requires_action")).at(-1);
    const action = asked?.kind === "run.requires_action" ? asked.data.action : undefined;
    if (action) await this.request("/tool-outputs", answersTo(action, outputOf));
  }

  async history(query = ""): Promise<RelayEvent[]> {
    const params = new URLSearchParams(query);
    const events: RelayEvent[] = [];
    for (;;) {
      const page = await this.request<{ events: RelayEvent[]; next: string | null }>(`/history?${params}`);
      events.push(...page.events);
      if (!page.next) return events;
      params.set("after", page.next);
    }
  }

  /** A GET, or a POST if there is a body. */
  async request<T>(path: string, body?: Json, headers?: Record<string, string>): Promise<T> {
    const response = await fetch(this.#url + path, {
      headers: { authorization: `Bearer ${this.#key}`, "content-type": "application/json", ...headers },
      signal: AbortSignal.timeout(TIMEOUT_MS),
      ...(body && { method: "POST", body: JSON.stringify(body) }),
    });
    const answer = (await response.json()) as T & { error?: { code: string; message: string } };
    if (!response.ok) throw new Refused(response.status, answer.error);
    return answer;
  }
}

function answersTo({ type, toolCalls }: Action, outputOf: (call: ToolCall) => string): Json {
  return type === "submit_tool_approval"
    ? { approvals: toolCalls.map((call) => ({ toolCallId: call.id, approve: true })) }
    : { outputs: toolCalls.map((call) => ({ toolCallId: call.id, output: outputOf(call) })) };
}

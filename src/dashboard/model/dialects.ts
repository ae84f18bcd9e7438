// How each kind of upstream takes a user's message.

import type { Dialect } from "../../events/status.ts";
import { hasRun, type ShownRun } from "./shown-runs.ts";

export interface Said {
  role: "user" | "assistant";
  content: string;
}

export interface Chat {
  stream: string;
  /** What the form `needs`. */
  target: string;
  /** The conversation so far, and then the messages that no run has answered. */
  history: Said[];
  fresh: Said[];
  threadId?: string | undefined;
  /** The run that has stopped with a question, which the message answers. */
  askingRunId?: string | undefined;
}

export interface DialectForm {
  label: string;
  /** What the user has to name. */
  needs?: "Agent id" | "Model" | "Graph" | "Session id";
  request(chat: Chat): { path: string; body: object };
}

const all = ({ history, fresh }: Chat): Said[] => [...history, ...fresh];

/** `crypto.randomUUID` is missing where a page is served without https. */
export const randomId = (): string => Math.random().toString(36).slice(2, 10);

const randomUuid = (): string =>
  "xxxxxxxx-xxxx-4xxx-8xxx-xxxxxxxxxxxx".replaceAll("x", () => Math.floor(Math.random() * 16).toString(16));

const textBlocks = (said: Said[]): object[] => said.map(({ content }) => ({ type: "text", text: content }));

export const DIALECTS = {
  "azure-agents": {
    label: "Azure AI Agents",
    needs: "Agent id",
    request: (chat) =>
      chat.threadId?.startsWith("thread_")
        ? {
            path: `/threads/${encodeURIComponent(chat.threadId)}/runs`,
            body: { assistant_id: chat.target, additional_messages: chat.fresh },
          }
        : { path: "/threads/runs", body: { assistant_id: chat.target, thread: { messages: all(chat) } } },
  },
  responses: {
    label: "Responses",
    needs: "Model",
    request: (chat) => ({ path: "/responses", body: { model: chat.target, input: all(chat) } }),
  },
  "chat-completions": {
    label: "Chat Completions",
    needs: "Model",
    request: (chat) => ({
      path: "/chat/completions",
      body: { model: chat.target, messages: all(chat), stream_options: { include_usage: true } },
    }),
  },
  anthropic: {
    label: "Anthropic",
    needs: "Model",
    request: (chat) => ({ path: "/messages", body: { model: chat.target, max_tokens: 4096, messages: all(chat) } }),
  },
  gemini: {
    label: "Gemini",
    needs: "Model",
    request: (chat) => ({
      path: `/models/${encodeURIComponent(chat.target.replace(/^models\//, ""))}:streamGenerateContent`,
      body: {
        contents: all(chat).map(({ role, content }) => ({
          role: role === "user" ? role : "model",
          parts: [{ text: content }],
        })),
      },
    }),
  },
  "ai-sdk": {
    label: "AI SDK",
    request: (chat) => ({
      path: "",
      body: {
        id: chat.stream,
        trigger: "submit-message",
        messages: all(chat).map(({ role, content }) => ({
          id: randomId(),
          role,
          parts: [{ type: "text", text: content }],
        })),
      },
    }),
  },
  "ag-ui": {
    label: "AG-UI",
    request: (chat) => ({
      path: "",
      body: {
        threadId: chat.threadId ?? randomId(),
        runId: randomId(),
        messages: all(chat).map((said) => ({ id: randomId(), ...said })),
        tools: [],
        context: [],
        state: {},
        forwardedProps: {},
      },
    }),
  },
  a2a: {
    label: "A2A",
    request({ fresh, threadId: contextId, askingRunId: taskId }) {
      const parts = fresh.map(({ content }) => ({ text: content }));
      const message = { messageId: randomId(), role: "ROLE_USER", contextId, taskId, parts };
      return { path: "", body: { jsonrpc: "2.0", id: 1, method: "SendStreamingMessage", params: { message } } };
    },
  },
  langgraph: {
    label: "LangGraph",
    needs: "Graph",
    request(chat) {
      const { target, fresh, threadId, askingRunId } = chat;
      const messages = threadId ? fresh : all(chat);
      return {
        path: `/threads/${encodeURIComponent(threadId ?? randomUuid())}/runs/stream`,
        body: {
          assistant_id: target,
          if_not_exists: "create",
          stream_mode: ["messages-tuple", "values"],
          ...(askingRunId ? { command: { resume: fresh.at(-1)?.content } } : { input: { messages } }),
        },
      };
    },
  },
  "gemini-interactions": {
    label: "Gemini Interactions",
    needs: "Model",
    request: (chat) => ({
      path: "/interactions",
      body: {
        model: chat.target,
        input: all(chat).map((said) => ({
          type: said.role === "user" ? "user_input" : "model_output",
          content: textBlocks([said]),
        })),
      },
    }),
  },
  "claude-managed-agents": {
    label: "Claude Managed Agents",
    needs: "Session id",
    request: ({ target, fresh }) => ({
      path: `/sessions/${encodeURIComponent(target)}/events`,
      body: { events: [{ type: "user.message", content: textBlocks(fresh) }] },
    }),
  },
} satisfies Record<Exclude<Dialect, "auto">, DialectForm>;

export type FormName = keyof typeof DIALECTS;

export const isDialect = (name: string | undefined): name is FormName => Object.hasOwn(DIALECTS, name ?? "");

/** A conversation's text. Tool calls are left out, since an API refuses one that lacks its result or its signature. */
export function saidIn(runs: readonly ShownRun[]): Pick<Chat, "history" | "fresh" | "askingRunId"> {
  // The message of a run that failed before its first word is usually sent again.
  const answered = runs.filter((run) => hasRun(run) && !(run.status === "failed" && run.parts.length === 0));
  const history = answered.flatMap(textOf);
  // Some APIs want the user to speak first.
  const first = history.findIndex(({ role }) => role === "user");
  const latest = runs.findLast(hasRun);
  return {
    askingRunId: latest?.action?.interrupts?.some(({ toolCallId }) => !toolCallId) ? latest.id : undefined,
    history: first < 0 ? [] : history.slice(first),
    fresh: runs.filter((run) => !hasRun(run)).flatMap(textOf),
  };
}

function textOf({ input = [], parts }: ShownRun): Said[] {
  const asked = input.map(({ text }): Said => ({ role: "user", content: text }));
  const written = parts.flatMap((part): Said[] =>
    part.type === "text" && !part.subagent
      ? [{ role: part.role === "user" ? "user" : "assistant", content: part.text }]
      : [],
  );
  return [...asked, ...written].filter(({ content }) => content.trim());
}

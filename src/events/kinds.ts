export const TERMINAL_STATUSES = ["completed", "incomplete", "failed", "cancelled", "expired"] as const;

const RUN_PHASES = ["created", "queued", "in_progress", "requires_action", "cancelling", ...TERMINAL_STATUSES] as const;
const STEP_PHASES = ["created", "in_progress", "completed", "failed", "cancelled", "expired"] as const;
const MESSAGE_PHASES = ["created", "in_progress", "completed", "incomplete"] as const;

export type TerminalStatus = (typeof TERMINAL_STATUSES)[number];
export type RunKind = `run.${(typeof RUN_PHASES)[number]}`;
export type StepKind = `step.${(typeof STEP_PHASES)[number]}`;
export type MessageKind = `message.${(typeof MESSAGE_PHASES)[number]}`;

/** Every kind but `unknown.<name>` and `app.<name>`, which are open sets. */
export const KINDS = [
  "thread.created",
  ...RUN_PHASES.map((phase) => `run.${phase}` as const),
  ...STEP_PHASES.map((phase) => `step.${phase}` as const),
  "step.delta",
  ...MESSAGE_PHASES.map((phase) => `message.${phase}` as const),
  "message.delta",
  "reasoning.delta",
  "stream.error",
  "stream.done",
  "user.message",
  "user.queued",
  "overview.run",
] as const;

export type KnownKind = (typeof KINDS)[number];
export type Kind = KnownKind | `unknown.${string}` | `app.${string}`;

const TERMINAL_KINDS = new Set(TERMINAL_STATUSES.map((status) => `run.${status}`));

export const isTerminal = (kind: string): boolean => TERMINAL_KINDS.has(kind);

/** Whether the kind is about a run or its content. */
export const isOfRun = (kind: string): boolean => /^(run|step|message|reasoning)\./.test(kind);

/** Whether a step or message with this status can still grow. */
export const isOpenStatus = (status: string): boolean => status === "created" || status === "in_progress";

/** `in_progress` for `step.in_progress`. */
export const phaseOf = (kind: string): string => kind.slice(kind.indexOf(".") + 1);

import { KINDS, type KnownKind } from "./kinds.ts";

const WIRE_PREFIX_BY_FAMILY: Record<string, string> = {
  thread: "thread.",
  run: "thread.run.",
  step: "thread.run.step.",
  message: "thread.message.",
  stream: "",
};

/** Azure's `AgentStreamEvent` values, each with the kind that it becomes. */
export const KIND_BY_WIRE_NAME: ReadonlyMap<string, KnownKind> = new Map(
  KINDS.flatMap((kind) => {
    const [family = "", phase] = kind.split(".");
    const prefix = WIRE_PREFIX_BY_FAMILY[family];
    return prefix === undefined ? [] : [[`${prefix}${phase}`, kind] as const];
  }),
);

const UNSAFE_IN_NAME = /[^\p{L}\p{N}_.:/-]/gu;

/** The name comes from outside and ends up in SSE fields and filters, so it keeps only plain characters. */
export const plainName = (name: string): string => name.slice(0, 128).replace(UNSAFE_IN_NAME, "_") || "message";

export const unknownKind = (name: string): `unknown.${string}` => `unknown.${plainName(name)}`;

export const appKind = (name: string): `app.${string}` => `app.${plainName(name)}`;

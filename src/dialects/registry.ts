import type { Dialect } from "../normalize/dialect.ts";
import { Normalizer, type NormalizerOptions, type Sink } from "../normalize/normalizer.ts";
import { anthropic } from "./anthropic.ts";
import { azureAgents } from "./azure-agents.ts";
import { chatCompletions } from "./chat-completions.ts";
import { responses } from "./responses.ts";

export const DIALECTS = {
  "azure-agents": azureAgents,
  responses,
  "chat-completions": chatCompletions,
  anthropic,
} as const satisfies Record<string, Dialect>;

export type DialectName = keyof typeof DIALECTS;

export const DIALECT_NAMES = Object.keys(DIALECTS) as DialectName[];

export const createNormalizer = (sink: Sink, options?: NormalizerOptions): Normalizer =>
  new Normalizer(DIALECTS, sink, options);

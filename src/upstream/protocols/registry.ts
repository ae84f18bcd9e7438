import type { DialectName } from "../../dialects/registry.ts";
import { azureAgents } from "./azure-agents.ts";
import { agUi, aiSdk } from "./chat-frameworks.ts";
import type { Protocol } from "./protocol.ts";
import { responses } from "./responses.ts";
import { anthropic, chatCompletions, gemini } from "./without-memory.ts";

export const PROTOCOLS: Record<DialectName, Protocol> = {
  "azure-agents": azureAgents,
  responses,
  "chat-completions": chatCompletions,
  anthropic,
  gemini,
  "ai-sdk": aiSdk,
  "ag-ui": agUi,
};

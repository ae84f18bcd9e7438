import { agUi, aiSdk } from "./ag-ui/protocol.ts";
import { azureAgents } from "./azure-agents/protocol.ts";
import type { Protocol } from "./protocol.ts";
import type { DialectName } from "./registry.ts";
import { anthropic, chatCompletions, gemini } from "./resend.ts";
import { responses } from "./responses/protocol.ts";

export const PROTOCOLS: Record<DialectName, Protocol> = {
  "azure-agents": azureAgents,
  responses,
  "chat-completions": chatCompletions,
  anthropic,
  gemini,
  "ai-sdk": aiSdk,
  "ag-ui": agUi,
};

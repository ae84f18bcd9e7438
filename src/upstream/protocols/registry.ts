import type { DialectName } from "../../dialects/registry.ts";
import { azureAgents } from "./azure-agents.ts";
import type { Protocol } from "./protocol.ts";
import { responses } from "./responses.ts";

/** A dialect without an entry is one response per run: it cannot be continued or recovered. */
export const PROTOCOLS: Partial<Record<DialectName, Protocol>> = { "azure-agents": azureAgents, responses };

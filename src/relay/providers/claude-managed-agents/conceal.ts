import { isObject, str } from "../../../base/json.ts";
import { redact } from "../../../base/redact.ts";

/** These hold instructions, the agent's configuration, a rubric, or the brief of a sub-agent. */
const PRIVATE_TYPES = /^(system\.|session\.updated$|user\.define_outcome$|agent\.thread_message_sent$)/;

/** An event without what only `raw` may show. */
export function conceal(event: unknown): unknown {
  if (!isObject(event)) return event;
  const { type, id, processed_at, error } = event;
  if (PRIVATE_TYPES.test(str(type) ?? "")) return { type, id, processed_at };
  if (!isObject(error)) return event;
  // An error names a vault, a credential or a repository in its fields, and may repeat that name in its message.
  const { vault_id, credential_id, repository_url, ...rest } = error;
  const names = [vault_id, credential_id, repository_url].flatMap((name) => str(name) || []);
  return { ...event, error: { ...rest, message: redact(str(rest.message) ?? "", names) } };
}

import { randomBytes, randomUUID } from "node:crypto";
import type { Json } from "../../src/base/json.ts";
import { gateway, Refusal } from "./wire.ts";

export const SCOPE = "https://ai.azure.com/.default";

const TOKEN_SECONDS = 3599;

/** Microsoft Entra ID, as far as the client-credentials grant of one application needs it. */
export class Entra {
  readonly tenantId: string = randomUUID();
  readonly clientId: string = randomUUID();
  readonly clientSecret: string = randomBytes(24).toString("base64url");
  /** How many tokens it has given out. */
  issued = 0;

  readonly #expiryByToken = new Map<string, number>();

  grant(tenantId: string, form: URLSearchParams): Json {
    const checks: [holds: boolean, status: number, error: string, description: string][] = [
      [tenantId === this.tenantId, 400, "invalid_request", "AADSTS90002: Tenant not found."],
      [form.get("grant_type") === "client_credentials", 400, "unsupported_grant_type", "AADSTS70003: Wrong grant."],
      [form.get("client_id") === this.clientId, 400, "unauthorized_client", "AADSTS700016: Application not found."],
      [form.get("client_secret") === this.clientSecret, 401, "invalid_client", "AADSTS7000215: Invalid client secret."],
      [form.get("scope") === SCOPE, 400, "invalid_scope", "AADSTS70011: The scope is not valid."],
    ];
    for (const [holds, status, error, description] of checks) {
      if (!holds) throw new Refusal(status, { error, error_description: description });
    }
    const token = randomBytes(32).toString("base64url");
    this.#expiryByToken.set(token, Date.now() + TOKEN_SECONDS * 1000);
    this.issued++;
    return { token_type: "Bearer", expires_in: TOKEN_SECONDS, ext_expires_in: TOKEN_SECONDS, access_token: token };
  }

  authorize(header = ""): void {
    const token = /^Bearer (.+)$/i.exec(header)?.[1] ?? "";
    if (Date.now() < (this.#expiryByToken.get(token) ?? 0)) return;
    throw gateway(401, "The access token is missing, invalid or expired.");
  }

  /** Makes every token given out so far invalid. */
  revoke(): void {
    this.#expiryByToken.clear();
  }
}

/** The bundle of whichever version of the relay is measured. */
declare module "relay" {
  import type { DurableObject } from "cloudflare:workers";

  export const app: { fetch: ExportedHandlerFetchHandler };
  export class Hub extends DurableObject {
    report(reports: { id: string; run: object }[], mayRepeat: boolean): Promise<void>;
  }
  export class Edge extends DurableObject {}
}

declare namespace Cloudflare {
  interface Env {
    HUB: DurableObjectNamespace;
    EDGE: DurableObjectNamespace;
    AGENT_ID: string;
  }
}

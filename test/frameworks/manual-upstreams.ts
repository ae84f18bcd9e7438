import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { unstable_readConfig } from "wrangler";
import { tempFolder } from "../../harness/leftovers.ts";
import { snippet } from "../support/snippets.ts";

/** The upstreams in a code block of the manual, as Wrangler reads them. */
export function upstreamsIn(name): any {
  const config = join(tempFolder(), "wrangler.toml");
  writeFileSync(config, snippet(name));
  return unstable_readConfig({ config }).vars.UPSTREAMS;
}

import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { own, tempFolder } from "../../harness/leftovers.ts";
import { ROOT } from "../../harness/workerd.ts";

const WRANGLER = join(ROOT, "node_modules/wrangler/bin/wrangler.js");

/** Runs `wrangler dev` in a folder, on a free port and with storage of its own. */
export async function wranglerDev(cwd, ...flags) {
  const quiet = ["--ip=127.0.0.1", "--port=0", "--inspector-port=0", "--log-level=error"];
  const args = [WRANGLER, "dev", ...flags, ...quiet, `--persist-to=${tempFolder()}`];
  const child = spawn(process.execPath, args, { cwd, stdio: ["ignore", "inherit", "inherit", "ipc"] });
  const stop = own(child, () => child.kill());
  const failed = once(child, "exit").then(() => Promise.reject(new Error("wrangler dev has stopped.")));
  const [message] = await Promise.race([once(child, "message"), failed]);
  return { url: `http://127.0.0.1:${JSON.parse(message).port}`, stop };
}

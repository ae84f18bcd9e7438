import { startWorkerd } from "../../harness/workerd.ts";
import { SECRETS, WITH_KEY } from "../systems/relay.ts";
import { cpuMs } from "../usage.ts";
import { median, type Trial } from "./trial.ts";

const STARTS = 7;

/** All the CPU that a new process has used when it has answered its first request, and when an object has. */
export const startUp: Trial = async ({ system }) => {
  const bundle = await system.bundle?.();
  if (!bundle) throw new Error("It does not run on workerd.");
  const [first, withObject]: [number[], number[]] = [[], []];
  while (first.length < STARTS) {
    const workerd = await startWorkerd(bundle, { vars: SECRETS });
    const cpuAfter = async (path: string): Promise<number> => {
      const response = await fetch(workerd.url + path, { headers: WITH_KEY });
      if (!response.ok) throw new Error(`${path} answered ${response.status}: ${await response.text()}`);
      await response.text();
      return cpuMs(workerd.pid);
    };
    try {
      first.push(await cpuAfter("/health"));
      withObject.push(await cpuAfter("/v1/streams/new"));
    } finally {
      await workerd.stop();
    }
  }
  return {
    figures: { startMs: median(first), firstObjectMs: median(withObject), bundleKib: bundle.script.length / 1024 },
  };
};

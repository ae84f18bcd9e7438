import type { ChildProcess } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { constants, tmpdir } from "node:os";
import { join } from "node:path";

const kills = new Set<() => void>();
const folders = new Set<string>();

/** A folder that is gone when this process ends, if it was not removed before. */
export function tempFolder(parent = tmpdir()): string {
  const folder = mkdtempSync(join(parent, "agent-stream-relay-"));
  folders.add(folder);
  return folder;
}

export function removeFolder(folder: string): void {
  rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  folders.delete(folder);
}

/** Makes sure that `child` ends with this process. The function returned ends it sooner, and waits for that. */
export function own(child: ChildProcess, kill: () => void = () => child.kill("SIGKILL")): () => Promise<void> {
  kills.add(kill);
  const ended = new Promise((resolve) => child.once("exit", resolve).once("error", resolve));
  void ended.then(() => kills.delete(kill));
  return async () => {
    if (kills.has(kill)) kill();
    await ended;
  };
}

process.on("exit", () => {
  for (const kill of kills) kill();
  for (const folder of folders) removeFolder(folder);
});

// A signal's default action skips the exit handler.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
  process.once(signal, () => process.exit(128 + constants.signals[signal]));
}

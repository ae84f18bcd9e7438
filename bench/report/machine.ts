import { readFileSync, statfsSync } from "node:fs";
import { availableParallelism, cpus, release, tmpdir, totalmem, type } from "node:os";
import { join } from "node:path";
import { ROOT } from "../../harness/workerd.ts";
import { agents, PEERS_FOLDER } from "../systems/chat-apps.ts";
import { nchanVersion } from "../systems/nchan.ts";
import { section } from "./format.ts";

const PACKAGES = ["workerd", "hono", "partyserver"];
const PEER_PACKAGES = ["agents", "@cloudflare/ai-chat"];
const TMPFS_MAGIC = 0x01021994;

const versionOf = (name: string, folder = ROOT): string =>
  JSON.parse(readFileSync(join(folder, "node_modules", name, "package.json"), "utf8")).version;

export function machineSection(runs: number): string {
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  const versions = [
    `Node ${process.versions.node}`,
    ...PACKAGES.map((name) => `${name} ${versionOf(name)}`),
    ...(agents.missing?.() ? [] : PEER_PACKAGES).map((name) => `${name} ${versionOf(name, PEERS_FOLDER)}`),
    nchanVersion(),
  ];
  return section(
    "Machine",
    `${availableParallelism()} cores of ${cpus()[0]?.model}, ${memory}, ${type()} ${release()}. ` +
      `${versions.filter(Boolean).join(", ")}. Storage is ${statfsSync(tmpdir()).type === TMPFS_MAGIC ? "in memory" : "on disk"}.`,
    runs === 1 ? "Each row ran once." : `The rows that are repeated give the median of ${runs} runs.`,
  );
}

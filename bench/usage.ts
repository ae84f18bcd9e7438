import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

export const MB = 1_000_000;
const SPARE_DESCRIPTORS = 200;

/** The most connections that workerd can hold here. It uses two descriptors for each, and some for storage. */
export function connectionLimit(): number {
  const { userLimits } = process.report.getReport() as { userLimits?: { open_files: { soft: number | "unlimited" } } };
  const files = userLimits?.open_files.soft;
  return typeof files === "number" ? Math.floor((files - SPARE_DESCRIPTORS) / 2) : Infinity;
}

/** User and kernel time of all threads. `schedstat` counts nanoseconds, where `stat` counts steps of 10 ms. */
export function cpuMs(pid: number): number {
  const threads = `/proc/${pid}/task`;
  const nanos = readdirSync(threads).map((id) =>
    Number.parseInt(readFileSync(`${threads}/${id}/schedstat`, "utf8"), 10),
  );
  return nanos.reduce((sum, each) => sum + each, 0) / 1e6;
}

/** Starts a stopwatch of a process's CPU time, in milliseconds. */
export function cpuWatch(pid: number): () => number {
  const start = cpuMs(pid);
  return () => cpuMs(pid) - start;
}

export function peakRssMb(pid: number): number {
  const kibibytes = /^VmHWM:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1];
  return (Number(kibibytes) * 1024) / MB;
}

/** Makes the peak start again from the present size, which it returns. */
export function resetPeakRss(pid: number): number {
  writeFileSync(`/proc/${pid}/clear_refs`, "5");
  return peakRssMb(pid);
}

/** Waits up to two seconds for a process to rest, so that what came before is not billed to what comes next. */
export async function settle(pid: number): Promise<void> {
  for (let attempt = 0; attempt < 20; attempt++) {
    const used = cpuWatch(pid);
    await sleep(100);
    if (used() < 5) return;
  }
}

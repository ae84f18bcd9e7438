import { defineConfig } from "vitest/config";

const project = (name: string, seconds: number, folders = [name]) => ({
  test: {
    name,
    include: folders.map((folder) => `test/${folder}/**/*.test.ts`),
    env: { WRANGLER_SEND_METRICS: "false", CLOUDFLARE_CF_FETCH_ENABLED: "false" },
    globalSetup: name === "unit" ? [] : ["test/support/bundle.ts"],
    testTimeout: seconds * 1000,
    hookTimeout: 180_000,
    expect: { poll: { timeout: 30_000, interval: 25 } },
  },
});

export default defineConfig({
  test: {
    // Most tests wait for sockets and timers, not for a core.
    maxWorkers: 3,
    projects: [
      project("unit", 60, ["unit", "chaos"]),
      project("relay", 120),
      project("browser", 90),
      project("package", 300),
      project("frameworks", 120),
      project("long", 300),
    ],
  },
});

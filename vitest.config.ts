import { defineConfig } from "vitest/config";

const project = (name: string, seconds: number) => ({
  test: { name, include: [`test/${name}/**/*.test.ts`], testTimeout: seconds * 1000, hookTimeout: 180_000 },
});

export default defineConfig({
  test: {
    env: { WRANGLER_SEND_METRICS: "false", CLOUDFLARE_CF_FETCH_ENABLED: "false" },
    projects: [project("unit", 30), project("relay", 90), project("browser", 90), project("package", 300)],
  },
});

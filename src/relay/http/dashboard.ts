import { Hono } from "hono";
import { basePath } from "hono/route";
import { page } from "#dashboard-page";

const POLICY = [
  "default-src 'none'",
  `script-src 'sha256-${page.scriptHash}'`,
  `style-src 'sha256-${page.styleHash}'`,
  "connect-src 'self'",
  "img-src data:",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join("; ");

const HEADERS = {
  "Cache-Control": "no-cache",
  "Content-Security-Policy": POLICY,
  "Content-Type": "text/html; charset=UTF-8",
  "Cross-Origin-Opener-Policy": "same-origin",
  "Referrer-Policy": "no-referrer",
  "X-Content-Type-Options": "nosniff",
};

const html = (): ReadableStream =>
  new Blob([Uint8Array.fromBase64(page.gzipped)]).stream().pipeThrough(new DecompressionStream("gzip"));

/** The dashboard is one self-contained page, which finds the API relative to its own address. */
export const dashboard: Hono = new Hono();

// Mounted under a prefix, the route "/" would match `/prefix` and miss `/prefix/`.
dashboard.get("/*", async (c, next) => {
  const rest = c.req.path.slice(basePath(c).replace(/\/$/, "").length);
  return rest === "" || rest === "/" ? c.body(html(), 200, HEADERS) : next();
});

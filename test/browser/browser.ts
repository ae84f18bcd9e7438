import { afterAll, beforeAll, expect, onTestFinished } from "vitest";
import { launch } from "./chromium.ts";

/** Runs a browser for the tests of one file. The result opens a page for one test, and notes what that page does. */
export function useBrowser() {
  let browser: Awaited<ReturnType<typeof launch>>;
  beforeAll(async () => {
    browser = await launch();
  });
  afterAll(() => browser?.close());

  return async function open(url, options = {}) {
    const page = await browser.newPage({ viewport: { width: 1440, height: 900 }, ...options });
    onTestFinished(() => page.close());
    const [errors, urls] = [[], []];
    page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
    page.on("pageerror", (error) => errors.push(error.message));
    page.on("request", (request) => urls.push(request.url()));
    page.on("websocket", (socket) => urls.push(socket.url()));
    await page.goto(url);
    const panel = (name) => page.getByRole("region", { name, exact: true });
    const button = (name) => page.getByRole("button", { name, exact: typeof name === "string" });
    return { page, errors, urls, panel, button };
  };
}

/** Polls what a locator shows. */
export const shown = (locator) => expect.poll(async () => (await locator.allInnerTexts()).join("\n"));

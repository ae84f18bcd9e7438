import { expect } from "vitest";

/** What a user does and sees in a tab of the chat example. */
export function asChatTab({ page, button, errors, urls }) {
  const posts: string[] = [];
  page.on("request", (request) => request.method() === "POST" && posts.push(new URL(request.url()).pathname));
  /** A line for each part of each message, with a tool call as its heading. */
  const lines = () =>
    page
      .locator("article > p, article h3")
      .evaluateAll((all) => all.map((one) => `${one.closest("article").className}: ${one.textContent}`));
  async function type(text) {
    await page.getByLabel("Message", { exact: true }).fill(text);
    await page.keyboard.press("Enter");
  }
  return {
    ...{ page, button, errors, urls, posts, lines, type },
    /** Waits until the tab is idle, and sends a message. */
    async say(text) {
      await button("Send").waitFor();
      await type(text);
    },
    /** Waits until the tab is idle and shows exactly this. */
    async shows(expected, patience = {}) {
      await expect.poll(async () => [await button("Send").count(), await lines()], patience).toEqual([1, expected]);
    },
    queued: () => page.locator(".queued p").allTextContents(),
    titles: () => page.locator("nav li span").allTextContents(),
  };
}

export const allShow = (tabs, expected) => Promise.all(tabs.map((tab) => tab.shows(expected)));

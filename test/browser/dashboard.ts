import { API_KEY } from "../support/relay.ts";

export const PHONE = { viewport: { width: 360, height: 700 }, isMobile: true };

export const MARKUP = '<img src=x onerror="document.title=1">';

/** Gives the key on the page of a stream or of the overview. */
export async function useKey({ page, button }, { keep = false } = {}) {
  await button("Use API key").click();
  await page.getByLabel("Keep the key").setChecked(keep);
  await page.getByLabel(/^API key/).fill(API_KEY);
  await page.keyboard.press("Enter");
  await button("Forget key").waitFor();
}

/** The parts of a page that are cut off at the side. */
export const overflowing = (page) =>
  page
    .locator("html, .scroller, .panel, .segments label")
    .evaluateAll((all) => all.filter((one) => one.scrollWidth > one.clientWidth).map((one) => one.className));

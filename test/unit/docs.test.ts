import { existsSync, globSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, it } from "vitest";
import { STATUS_BY_CODE } from "../../src/base/errors.ts";
import { settingsOf } from "../../src/base/settings.ts";
import { blocksOf, NAMES_BY_PAGE, snippet } from "../support/snippets.ts";

const read = (file) => readFileSync(file, "utf8");

const anchorsOf = (page) =>
  [...read(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  );

describe.each(globSync(["README.md", "docs/*.md"]))("%s", (page) => {
  it("has a name for each code block", () => {
    expect(blocksOf(page)).toHaveLength(NAMES_BY_PAGE[page]?.length ?? 0);
  });

  it("links only to files and headings that exist", () => {
    const links = [...read(page).matchAll(/\]\((?!http)([^#)]*)#?([^)]*)\)/g)];
    const broken = links.filter(([, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      return !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor));
    });
    expect(broken.map(([link]) => link)).toEqual([]);
  });
});

it("uses each named block in a test", () => {
  const tests = globSync(["test/**/*.test.ts", "test/package/installed.ts"]).map(read).join();
  const names = Object.values(NAMES_BY_PAGE).flat();
  expect(names.filter((name) => name && !tests.includes(`"${name}"`))).toEqual([]);
});

it("documents every error code, and every setting with its default", () => {
  expect(Object.keys(STATUS_BY_CODE).filter((code) => !read("docs/api.md").includes(`\`${code}\``))).toEqual([]);
  const page = read("docs/configuration.md").replaceAll("`", "");
  const rows = Object.entries(settingsOf({})).map(([name, value]) => `| ${name} | ${String(value ?? "") || "none"} |`);
  expect(rows.filter((row) => !page.includes(row))).toEqual([]);
});

it("names only scripts that exist in the README's commands", () => {
  const named = [...snippet("npm-commands").matchAll(/^npm (?:run )?(?!ci\b)(\w+)/gm)].map(([, script]) => script);
  expect(named).toEqual(["start", "example", "test"]);
  expect(Object.keys(JSON.parse(read("package.json")).scripts)).toEqual(expect.arrayContaining(named));
});

it("shows the example's own code in the guide", () => {
  expect(read("examples/chat/worker.ts").replace(/^ {2}/gm, "")).toContain(snippet("chat-on-threads"));
  const shown = snippet("chat-page").replace("  // …\n", "").split("\n");
  expect(read("examples/chat/page/chat.tsx").split("\n")).toEqual(expect.arrayContaining(shown));
});

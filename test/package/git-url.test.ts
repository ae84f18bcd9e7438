import { pathToFileURL } from "node:url";
import { describe } from "vitest";
import { itWorksInstalled, run } from "./installed.ts";

// npm builds a git dependency itself, after installing all of its development dependencies, so this one is slow.
describe("the package, installed from a git URL", () => {
  itWorksInstalled(async (sources) => {
    const settings = ["user.name=test", "user.email=test@example.com", "commit.gpgsign=false"];
    const git = (...args) => run(sources, "git", ...settings.flatMap((setting) => ["-c", setting]), ...args);
    await git("init");
    await git("add", "--all");
    await git("commit", "--message=Sources");
    return `git+${pathToFileURL(sources)}`;
  });
});

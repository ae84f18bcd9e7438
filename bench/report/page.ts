import { readFileSync, writeFileSync } from "node:fs";

const MARKED = /(<!-- bench: ([\w-]+) -->\n).*?(<!-- end -->)/gs;

/** Puts each section between the lines `<!-- bench: name -->` and `<!-- end -->` of a page. The others stay. */
export function updatePage(file: string, sections: Map<string, string>): void {
  const page = readFileSync(file, "utf8").replace(MARKED, (old, start, name, end) =>
    sections.has(name) ? `${start}${sections.get(name)}${end}` : old,
  );
  writeFileSync(file, page);
}

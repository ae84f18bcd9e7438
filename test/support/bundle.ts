import { bundleRelay } from "../../harness/workerd.ts";

export default async function setup(project) {
  project.provide("bundle", await bundleRelay("test/support/worker.ts"));
}

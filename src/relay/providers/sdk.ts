/** What a vendor's SDK sends and expects, beyond what all SDKs do. Headers are named in lower case. */
export interface Sdk {
  /** Where it puts its key, if not in `Authorization`. */
  keyHeader?: string;
  /** A header whose value it repeats when it retries a request. */
  requestIdHeader?: string;
  /** The headers that say which API is meant, and so go with every later call about a run too. */
  apiHeaders?: RegExp;
  /** The headers that describe one request. */
  requestHeaders?: RegExp;
  /** The headers of a response that it reads. */
  responseHeaders?: RegExp;
  /** The paths of its calls without a stream that can move a run which the relay knows. */
  movesRun?: RegExp;
}

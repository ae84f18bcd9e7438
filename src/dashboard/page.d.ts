/** What `build.ts` writes, in base64: the page, and the SHA-256 digests of its inline script and style. */
export declare const page: { gzipped: string; scriptHash: string; styleHash: string };

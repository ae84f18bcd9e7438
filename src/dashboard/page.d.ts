/** What `build.ts` writes. The hashes are base64 SHA-256 digests of the page's inline script and style. */
export declare const page: { html: string; scriptHash: string; styleHash: string };

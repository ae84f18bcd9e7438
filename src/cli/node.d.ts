// As much of Node as the command uses. The rest of src/ runs in Workers and browsers, and must not see Node's types.

declare module "node:process" {
  const process: {
    argv: string[];
    execArgv: string[];
    execPath: string;
    env: Record<string, string | undefined>;
    allowedNodeEnvironmentFlags: Set<string>;
    stdout: {
      isTTY?: boolean;
      write(text: string, done?: () => void): void;
      on(event: "error", hear: () => void): void;
    };
    on(signal: string, hear: () => void): void;
    exit(code: number): never;
  };
  export default process;
}

declare module "node:child_process" {
  export function spawn(
    command: string,
    args: string[],
    options: { stdio: "inherit" },
  ): { kill(signal: string): void; on(event: "exit", hear: (code: number | null) => void): void };
}

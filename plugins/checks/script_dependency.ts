import { type Check, type CheckPlugin, defineCheck } from "../../lib/litmus/check.ts";
import { nonEmpty } from "./shared/options.ts";
import { run } from "./shared/run.ts";

/** Passes while a shell command exits with 0. */
export const scriptDependency: CheckPlugin = defineCheck({
  role: "dependency",
  type: "script",
  rubyClasses: ["Dependency::Script"],
  rubyArguments: ["command"],
  options: { command: nonEmpty },
  create: ({ command }): Check => ({
    label: `Dependency::Script(${command})`,
    async run(context): Promise<void> {
      const { failure } = await run(["/bin/sh", "-c", command], 0, context);
      if (failure) throw new Error(failure);
    },
  }),
});

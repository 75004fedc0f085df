// The whole loop on loopback, with the built programs. With --keep it runs on until Ctrl-C.
import { UserError } from "../lib/errors.ts";
import { stopSignal } from "../lib/os/process/signals.ts";
import { aborted } from "../lib/os/time/clock.ts";
import { build } from "./build.ts";
import { Balancer, NAME } from "./demo/balancer.ts";
import { Clients } from "./demo/clients.ts";
import { Host } from "./demo/host.ts";
import { Processes } from "./support/processes.ts";
import { ROOT, task } from "./support/shell.ts";

const SAMPLE_REQUESTS = 90;

function step(text: string): void {
  console.log(`\n${text}`);
}

function say(who: string, text: string): void {
  console.log(`    ${who.padEnd(9)} ${text}`);
}

/** Waits until each host has its weight at the balancer. One with 0 must be gone. */
async function settle(balancer: Balancer, hosts: Host[], weights: number[]): Promise<void> {
  const wanted = hosts.map(({ address }, i) => [address, weights[i]]).filter(([, weight]) =>
    weight
  );
  await balancer.settle(Object.fromEntries(wanted));
}

async function tour(balancer: Balancer, hosts: Host[], clients: Clients): Promise<void> {
  const [one, two, three] = hosts;
  const expect = async (...weights: number[]): Promise<void> => {
    await settle(balancer, hosts, weights);
    say("DNS", `${NAME} A ${(await balancer.resolve()).sort().join(" ")}`);
    say("clients", await clients.shares(SAMPLE_REQUESTS));
  };
  say("clients", await clients.shares(SAMPLE_REQUESTS));

  step("1. A rolling deploy. All three hosts run this at the same moment, with no coordinator:");
  console.log("\n       rgap deploy web -- COMMAND\n");
  console.log("   COMMAND kills the web server, and starts its next release.\n");
  await Promise.all(hosts.map((host) => host.run(host.deploy(), (line) => say(host.name, line))));
  await expect(100, 100, 100);
  say("result", `${await clients.tally()} during the deploy`);

  balancer.onEvent = (line): void => say("listener", line);
  step(`2. litmus scores ${one.name}, which sickens: litmusctl force health 25 web`);
  await one.run(one.litmusctl("force", "health", "25", "web", "-r", "a slow disk"));
  await expect(25, 100, 100);

  step(`3. hapgent speaks for ${three.name}, which an operator takes out with SIGUSR2.`);
  three.hapgent?.signal("SIGUSR2");
  await expect(25, 100, 0);

  step(`4. It comes back (SIGUSR1), and ${one.name} recovers.`);
  three.hapgent?.signal("SIGUSR1");
  await one.run(one.litmusctl("force", "health", "web", "-d"));
  await expect(100, 100, 100);

  step(
    `5. The agent of ${two.name} is killed, so the host expires, and \`rgap members\` says why.`,
  );
  two.agent?.signal("SIGKILL");
  await expect(100, 0, 100);
  console.log(`\n${(await balancer.table()).trimEnd().replace(/^/gm, "    ")}`);
}

function hints({ bin, pageUrl, ports, hasHaproxy }: Balancer, [one, , three]: Host[]): string {
  const quoted = (word: string): string => /^[\w/.:#-]+$/.test(word) ? word : `'${word}'`;
  return [
    [`${bin}/rgap`, "members", "--watch", "--url", pageUrl],
    one.rgap("status"),
    one.deploy(),
    one.litmusctl("force", "down", "web", "-r", "a new disk"),
    ["kill", "-USR2", `${three.hapgent?.pid}`, "#", "hapgent:", "-USR1", "undoes", "it"],
    ["dig", "-p", `${ports.dns}`, "@127.0.0.1", NAME],
    ...hasHaproxy ? [["curl", `http://127.0.0.1:${ports.front}/`]] : [],
  ].map((argv): string => `  ${argv.map(quoted).join(" ")}`).join("\n");
}

await task("demo", async (): Promise<void> => {
  const keep = Deno.args.includes("--keep");
  if (Deno.args.length > Number(keep)) throw new UserError("the only flag is --keep");
  const stop = stopSignal();
  await build();
  await using processes = await Processes.create(stop);
  await using cast = new AsyncDisposableStack();
  const balancer = new Balancer(processes, `${ROOT}/dist/bin`);
  cast.defer((): void => void (balancer.onEvent = (): void => {}));
  await balancer.start();
  console.log(`A listener is running on loopback. Its page: ${balancer.pageUrl}`);

  const hosts = [1, 2, 3].map((number): Host => cast.use(new Host(balancer, number)));
  await Promise.all(hosts.map((host, i) => host.boot(i < 2 ? "litmus" : "hapgent")));
  await settle(balancer, hosts, [100, 100, 100]);
  console.log("The hosts web-1, web-2 and web-3 have joined its group, web.");
  console.log(
    balancer.hasHaproxy
      ? "Clients send steady requests through HAProxy. Some are slow, and none is tried again."
      : "HAProxy is not installed, so clients find a host by DNS for each of their steady requests.",
  );
  {
    await using clients = new Clients(balancer);
    await tour(balancer, hosts, clients);
    step(`In all: ${await clients.tally()}.`);
    if (clients.failed > 0) throw new UserError(`a request failed: ${clients.lastFailure}`);
  }
  if (!keep) return console.log("Done. With --keep it all stays up, to watch and to try things.");

  hosts[1].startAgent();
  step(`Still running, until Ctrl-C. Open ${balancer.pageUrl} and try:\n${hints(balancer, hosts)}`);
  await aborted(stop);
});

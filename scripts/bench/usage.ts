// What a process and its children have used, from /proc.

function family(pid: number): number[] {
  const children = Deno.readTextFileSync(`/proc/${pid}/task/${pid}/children`).match(/\d+/g) ?? [];
  return [pid, ...children.map(Number).flatMap(family)];
}

function sum(pid: number, file: string, read: (text: string) => number): number {
  const each = family(pid).map((pid): number =>
    read(Deno.readTextFileSync(`/proc/${pid}/${file}`))
  );
  return each.reduce((a, b): number => a + b);
}

/** User and system time of all threads, in the kernel's ticks of 10 ms. */
export function cpuMs(pid: number): number {
  return sum(pid, "stat", (stat): number => {
    const fields = stat.slice(stat.lastIndexOf(")")).split(" ");
    return 10 * (Number(fields[12]) + Number(fields[13]));
  });
}

/** Resident memory now (`VmRSS`), at its highest (`VmHWM`), or without files (`RssAnon`). */
export function residentMiB(pid: number, field: "VmRSS" | "VmHWM" | "RssAnon" = "VmRSS"): number {
  const pattern = new RegExp(`${field}:\\s*(\\d+)`);
  return sum(pid, "status", (status): number => Number(pattern.exec(status)![1]) / 1024);
}

/** What the kernel dropped at a UDP port, or nothing if the port is not open. */
export function udpDrops(port: number): number | undefined {
  const local = `0100007F:${port.toString(16).toUpperCase().padStart(4, "0")} `;
  const row = Deno.readTextFileSync("/proc/net/udp").split("\n").find((row) => row.includes(local));
  return row === undefined ? undefined : Number(row.trim().split(" ").at(-1));
}

// The dns output on a manual clock, with no sockets.
import { dns } from "../../plugins/outputs/dns/mod.ts";
import { nthAddress } from "./datagrams.ts";
import { dnsQuery, dnsReply } from "./dns.ts";
import { fakeHost } from "./host.ts";

export const WEB = "web.example.com";
export const SRV = "_http._tcp.web.example.com";

/** With a `host`, it is the output that a reload of that listener starts. */
export function fakeDns({ spec = {}, mapping = {}, service = {}, more, group, host } = {}) {
  host ??= fakeHost(group);
  const mappings = {
    "Web.Example.com.": { group: 1000, ...mapping },
    [SRV]: { group: 1000, ...service },
    ...more,
  };
  const port = { isOpen: true, open: () => Promise.resolve() };
  const reports = [];
  const context = { ...host.context, report: (_, applied) => reports.push(applied) };
  dns.run(dns.parse({ mappings, ...spec }, { path: "", group: BigInt }), context, port);
  const raw = (bytes, transport = "udp") =>
    port.responder.respond(bytes, transport, "127.0.0.9", "127.0.0.53")?.slice();
  return {
    ...host,
    host,
    raw,
    ask: (name, type, options = {}) => dnsReply(raw(dnsQuery(name, type, options), options.over)),
    fill: (count, fields) =>
      Array.from({ length: count }, (_, n) => host.hear(nthAddress(n), fields)),
    /** What the first name's view reports: the stage, or what is pending. */
    says: (member) => reports[0](member).detail ?? reports[0](member).stage,
  };
}

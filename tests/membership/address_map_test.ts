import assert from "node:assert/strict";
import { AddressMap } from "../../lib/membership/address_map.ts";
import { packIp } from "../../lib/net/packed_ip.ts";
import { forAll } from "../support/random.ts";

Deno.test("an address map does what a Map does", () =>
  forAll(50, (random) => {
    const keys = random.array(1, 80, () => packIp(random.bytes(16)) + random.pick(["", "P"]));
    const [map, model] = [new AddressMap(), new Map()];
    for (let step = 0; step < 300; step++) {
      const key = random.pick(keys);
      const isSet = random.chance(0.6);
      for (const each of [map, model]) isSet ? each.set(key, step) : each.delete(key);
      const asked = random.pick(keys);
      assert.equal(map.get(asked), model.get(asked));
    }
    const values = [];
    map.forEach((value) => values.push(value));
    assert.deepEqual(values.sort(), [...model.values()].sort());
  }));

"""Fills in the settings that keep a listener's hosts in service when discovery itself fails."""

import copy


def with_defaults(config, state_file, min_up, retry_every):
    """The config, with each of these that is not empty wherever the config has none of its own."""

    def fill(entry, key, value):
        if value and isinstance(entry, dict):
            entry.setdefault(key, value)

    config = copy.deepcopy(config)
    fill(config, "state_file", state_file)
    for group in config.get("groups") or []:
        fill(group, "min_up", min_up)
    for output in config.get("outputs") or []:
        if isinstance(output, dict) and output.get("kind") == "command":
            fill(output.get("spec"), "retry_every", retry_every)
    return config


class FilterModule:
    def filters(self):
        return {"rgap_listener_defaults": with_defaults}

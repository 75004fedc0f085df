---
rgap_listener_version: "{{ rgap_version | default('') }}"
rgap_listener_checksum: "{{ rgap_checksum | default('') }}"
rgap_listener_source: "{{ rgap_source | default('') }}"
rgap_listener_user: rgap
rgap_listener_group: rgap
# Such as haproxy, for its socket.
rgap_listener_extra_groups: []
# Required: the config as data, or as YAML text.
rgap_listener_config: {}
# Where outputs may write, beside /var/lib/rgap. The user needs the right to as well.
rgap_listener_writable_paths: []
# A key, or a list of them, for each NAME. The config finds it in /etc/rgap/NAME.master.
rgap_listener_master_keys: {}
# Added to a config that is data, wherever it has none of its own. An empty one is left out.
rgap_listener_min_up: 50%
rgap_listener_state_file: /var/lib/rgap/state.json
rgap_listener_retry_every: 5s

---
hapgent_version: "{{ rgap_version | default('') }}"
hapgent_checksum: "{{ rgap_checksum | default('') }}"
hapgent_source: "{{ rgap_source | default('') }}"
hapgent_user: nobody
hapgent_group: nogroup
hapgent_ip: 0.0.0.0
hapgent_port: 9777
hapgent_state_file: /etc/hapgent/state.json
# The status to write in a new state file. An existing state file is never rewritten.
hapgent_status: FAIL
hapgent_up_is_ready: false
# The unit's name. To run a second hapgent on the host, apply the role again with another name.
hapgent_name: hapgent

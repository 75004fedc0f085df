---
- name: Require a group and a key
  ansible.builtin.assert:
    that:
      - rgap_agent_group_id != ''
      - rgap_agent_key is match('[0-9a-fA-F]{64}$')
      - rgap_agent_drain_seconds | string is match('[0-9]*$') and rgap_agent_drain_seconds | int <= 3000
    quiet: true

- name: Deploy an agent for one service
  ansible.builtin.include_role:
    name: rgap_service
  vars:
    rgap_service_name: rgap-agent@{{ rgap_agent_name }}
    rgap_service_unit: rgap-agent@
    rgap_service_programs: [rgap]
    rgap_service_release: "{{ rgap_agent_release }}"
    rgap_service_user: "{{ rgap_agent_user }}"
    rgap_service_group: "{{ rgap_agent_group }}"
    rgap_service_args: "{{ rgap_agent_args }}"
    rgap_service_file: "{{ rgap_agent_key_file }}"
    rgap_service_config: "{{ rgap_agent_key }}\n"
    # Validates the flags by running the agent with no network: it must survive until killed at 2 s.
    rgap_service_check_wrapper: [
      sh,
      -c,
      'unshare --net timeout --signal=KILL 2 "$@"; test $? = 137',
      sh,
    ]
    rgap_service_check: >-
      {{ rgap_agent_args + (['--address', '127.0.0.1'] if rgap_agent_address is match('@') else []) + ['--psk-file'] }}

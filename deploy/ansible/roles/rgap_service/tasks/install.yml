---
- name: Require a version, a checksum and a source
  ansible.builtin.assert:
    that:
      - rgap_service_release.version | string is match('[0-9][\w.+-]*$')
      - rgap_service_sha256 is match('[0-9a-f]{64}$')
      - rgap_service_release.source | length > 0
    fail_msg: Set rgap_version, rgap_checksum (the archive's SHA-256) and rgap_source, or the role's own
    quiet: true

- name: Require names that are safe in a path and a unit
  ansible.builtin.assert:
    that: item is match('\w[\w.@-]*\Z')
    fail_msg: "{{ item | to_json }} must be made of letters, digits and _ . -"
    quiet: true
  loop: "{{ [rgap_service_name, rgap_service_user, rgap_service_group] + rgap_service_extra_groups }}"

- name: Check whether the release is installed
  ansible.builtin.stat:
    path: "{{ rgap_service_home }}"
  register: rgap_service_unpacked

- name: Check whether the user and the group exist
  ansible.builtin.command:
    argv: [getent, "{{ item[0] }}", "{{ item[1] }}"]
  loop:
    - [group, "{{ rgap_service_group }}"]
    - [passwd, "{{ rgap_service_user }}"]
  register: rgap_service_accounts
  check_mode: false
  changed_when: false
  failed_when: false

# An existing user or group is managed elsewhere, so it is left unchanged.
- name: Add the group
  ansible.builtin.group:
    name: "{{ rgap_service_group }}"
    system: true
  when: rgap_service_accounts.results[0].rc != 0

- name: Add the user
  ansible.builtin.user:
    name: "{{ rgap_service_user }}"
    group: "{{ rgap_service_group }}"
    system: true
    home: /nonexistent
    create_home: false
    shell: /usr/sbin/nologin
  when: rgap_service_accounts.results[1].rc != 0

- name: Fetch and unpack the release
  ansible.builtin.include_tasks: unpack.yml
  when: not rgap_service_unpacked.stat.exists and not ansible_check_mode

- name: Report that the release would be installed (check mode)
  ansible.builtin.debug:
    msg: Would install {{ rgap_service_home }}
  changed_when: true
  when: not rgap_service_unpacked.stat.exists and ansible_check_mode

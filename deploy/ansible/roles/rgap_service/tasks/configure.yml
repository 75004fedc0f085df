---
# The config file may hold keys, so every task that sees its text sets no_log.
- name: Look for the config folder
  ansible.builtin.stat:
    path: "{{ rgap_service_file | dirname }}"
    follow: true
  register: rgap_service_folder

- name: Create the config folder
  ansible.builtin.file:
    path: "{{ rgap_service_file | dirname }}"
    state: directory
    mode: "0755"
  when: not rgap_service_folder.stat.exists

- name: Write the master key files
  ansible.builtin.copy:
    content: "{{ [rgap_service_master_keys[item]] | to_json | from_json | flatten | map('trim') | join('\n') }}\n"
    dest: "{{ rgap_service_file | dirname }}/{{ item }}.master"
    owner: root
    group: "{{ rgap_service_group }}"
    mode: "0640"
  loop: "{{ rgap_service_master_keys | list }}"
  no_log: true

- name: Validate the config with the new release, as the service's user
  when: rgap_service_check | length > 0 and not ansible_check_mode
  block:
    - name: Write a temporary config (a failure here is usually an undefined variable in it)
      ansible.builtin.copy:
        content: "{{ rgap_service_content }}"
        dest: "{{ rgap_service_candidate }}"
        group: "{{ rgap_service_group }}"
        mode: "0640"
      no_log: true
      changed_when: false

    - name: Validate the temporary config
      ansible.builtin.command:
        argv: "{{ rgap_service_check_wrapper + rgap_service_run + rgap_service_check + [rgap_service_candidate] }}"
        chdir: /
      changed_when: false
  always:
    - name: Remove the temporary config
      ansible.builtin.file:
        path: "{{ rgap_service_candidate }}"
        state: absent
      changed_when: false

- name: Write the config
  ansible.builtin.copy:
    content: "{{ rgap_service_content }}"
    dest: "{{ rgap_service_file }}"
    owner: root
    group: "{{ rgap_service_group }}"
    mode: "0640"
  no_log: true

---
- name: Look for the state file's folder
  ansible.builtin.stat:
    path: "{{ hapgent_state_file | dirname }}"
  register: hapgent_folder

# An existing folder may be shared, such as /etc, so it keeps its owner. If hapgent cannot create
# files there, it overwrites the state file in place.
- name: Make the folder
  ansible.builtin.file:
    path: "{{ hapgent_state_file | dirname }}"
    state: directory
    owner: "{{ hapgent_user }}"
    group: "{{ hapgent_group }}"
    mode: "0755"
  when: not hapgent_folder.stat.exists

- name: Write a first state
  ansible.builtin.copy:
    content: "{{ {'status': hapgent_status | upper} | to_json }}\n"
    dest: "{{ hapgent_state_file }}"
    force: false
    mode: "0664"

- name: Prepare the state that is there
  when: not ansible_check_mode
  block:
    - name: Let hapgent save it
      ansible.builtin.file:
        path: "{{ hapgent_state_file }}"
        owner: "{{ hapgent_user }}"
        group: "{{ hapgent_group }}"
        mode: u+rw

    - name: See that a restart would not turn it into FAIL
      ansible.builtin.command:
        argv: "{{ rgap_service_run + ['check', hapgent_state_file] }}"
        chdir: /
      changed_when: false
